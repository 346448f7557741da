//! Serves Python, a shell, files and stdio MCP servers over HTTP, and exits 42 when idle.

fn main() {}
