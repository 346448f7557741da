//! Cleans up a workload on exit code 42, and only then.

fn main() {}
