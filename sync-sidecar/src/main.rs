//! Keeps a workspace and its filespace the same in both directions.

fn main() {}
