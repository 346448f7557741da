//! The `exec` tool, through Python's MCP client.

use outrigger_tests::{command, fixture, run, tool};
use serde_json::{Value, json};

use crate::proxy::{Proxy, Sleeper};

#[test]
fn the_python_client_calls_follows_and_cancels_in_both_eras() {
    for mode in ["legacy", "auto"] {
        let (proxy, sleeper) = (Proxy::local(&[]), Sleeper::new());
        let mut client = command(tool("mcp-python", "python"));
        client.arg(fixture("session_proxy/mcp_client.py"));
        let seen = run(client.args([&proxy.url, mode, &sleeper.to_string()]));
        let seen: Value = serde_json::from_str(&seen).unwrap();
        assert_eq!(seen["version"].as_str().unwrap() >= "2026", mode == "auto", "{seen}");
        assert_eq!(seen["tools"], json!(["exec"]));
        assert_eq!(seen["progress"], "one\ntwo\n");
        let result = &seen["result"];
        assert_eq!((&result["stdout"], &result["exit"]), (&json!("one\ntwo\n"), &json!(0)));
        assert_eq!((&seen["failed"], &seen["cancelled"]), (&json!(true), &json!(true)));
        assert!(seen["refused"].as_str().unwrap().starts_with("command: "), "{seen}");
        assert_eq!(sleeper.count(), 0);
    }
}
