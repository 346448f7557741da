//! sandbox-supervisor behind the unmodified `k8s-agent-sandbox` client.
#![allow(clippy::unwrap_used)]

mod client;
mod sandbox;
mod wire;
