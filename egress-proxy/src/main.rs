//! An agent's only way out: a policy-enforcing HTTP and SOCKS5 proxy.

fn main() {}
