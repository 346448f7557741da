//! Supervises MCP servers and relays raw JSON-RPC between them and HTTP clients.
