//! Streams commands from another container to localhost.

fn main() {}
