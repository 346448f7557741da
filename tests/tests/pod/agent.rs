//! The agent's side of a sandbox: a real MCP client, and a site to fetch from.

use std::thread::{self, JoinHandle};

use outrigger_tests::{Daemon, command, fixture, run, tool, wait_until};
use serde_json::Value;
use tempfile::TempDir;

use crate::network::Network;

pub const TOKEN: &str = "0123456789abcdef0123456789abcdef";
pub const SUPERVISOR: &str = "http://127.0.0.1:8080";
/// Long enough for [`hold_awake`] to get in first on a busy machine.
pub const IDLE_TIMEOUT: &str = "5";

/// Makes tool calls, given as `[[name, arguments], ...]`, with the MCP SDK for Python.
pub fn call_tools(calls: &Value) -> Vec<Value> {
    let mut client = command(tool("mcp-python", "python"));
    client.arg(fixture("pod/mcp_client.py")).arg(format!("{SUPERVISOR}/mcp"));
    serde_json::from_str(&run(client.args([TOKEN, &calls.to_string()]))).unwrap()
}

/// Sets a trigger as soon as the supervisor takes one, however long its runtime takes to return.
pub fn hold_awake(network: &Network) -> JoinHandle<()> {
    let put = network.http.put(format!("{SUPERVISOR}/triggers/test")).bearer_auth(TOKEN);
    thread::spawn(move || {
        wait_until("the trigger", || {
            put.try_clone().unwrap().send().is_ok_and(|reply| reply.status().is_success())
        });
    })
}

pub fn let_idle(network: &Network) {
    let delete = network.http.delete(format!("{SUPERVISOR}/triggers/test")).bearer_auth(TOKEN);
    assert_eq!(delete.send().unwrap().status(), 204);
}

/// Serves `/page` on port 8000 of each loopback address of the test's network.
pub fn origin(network: &Network, page: &str) -> (Daemon, TempDir) {
    let site = TempDir::new().unwrap();
    std::fs::write(site.path().join("page"), page).unwrap();
    let server =
        Daemon::start(command("busybox").args(["httpd", "-f", "-p8000", "-h"]).arg(site.path()));
    network.wait_for_ok("http://127.0.0.1:8000/page");
    (server, site)
}
