//! The compute API in a workspace of 20,000 files: each hot call beside its floor.
#![allow(clippy::unwrap_used)]

use std::fs;
use std::net::SocketAddr;

use outrigger_tests::bench::{self, Client, race, row, under};
use outrigger_tests::{Daemon, binary, command, run};
use serde_json::{Value, json};

const FILES: usize = 20_000;
const SYNC: &str = "/sandbox/compute/sync_filespace";

fn main() {
    let dir = tempfile::tempdir().unwrap();
    let workspace = dir.path().join("workspace");
    for number in 0..FILES {
        let folder = workspace.join((number / 100).to_string());
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join(number.to_string()), [b'x'; 100]).unwrap();
    }
    let daemon = Daemon::start(command(binary("sandbox-supervisor")).current_dir(&dir).envs([
        ("LISTEN_ADDR", "127.0.0.1:0"),
        ("SANDBOX_AGENT_WORKSPACE_LAYOUT", "isolated"),
        ("SANDBOX_WORKSPACE_ROOT", "workspace"),
        ("SANDBOX_RUNTIME_CACHE_ROOT", "cache"),
        ("EXIT_CODE_FILE", "exit_code"),
    ]));
    daemon.ready("api");
    let addr = daemon.addr("api");
    let everything = json!({ "agent_id": "a", "direction": "push" }).to_string();
    let pushed = Client::connect(addr).post(SYNC, &[], &everything);
    let since = serde_json::from_str::<Value>(&pushed).unwrap()["sync_timestamp"].take();

    let ok = r#""status":"ok""#;
    let mut empty_pull = caller(addr, SYNC, json!({ "direction": "pull", "files": [] }), ok);
    let [pull, probe] = race(2000, [&mut empty_pull, &mut caller(addr, "/healthz", json!({}), ok)]);
    let mut shell = caller(addr, "/sandbox/compute/run_command", json!({ "command": "true" }), ok);
    let mut spawn = || assert!(command("/bin/sh").args(["-c", "true"]).status().unwrap().success());
    let [shell, spawn] = race(300, [&mut shell, &mut spawn]);
    let again = json!({ "direction": "push", "since": since });
    let mut find = || drop(run(command("find").arg(&workspace).args(["-size", "+1G"])));
    let [push, find] = race(20, [&mut caller(addr, SYNC, again, r#""changes":[]"#), &mut find]);

    bench::table("The compute API, with 20,000 files");
    row("A pull with no files", &pull, "ms");
    row("Floor: `/healthz`", &probe, "ms");
    under("That pull against the floor", pull.median() / probe.median(), 2.0, "times");
    row("`run_command` of `true`", &shell, "ms");
    row("Floor: spawning `sh -c true`", &spawn, "ms");
    row("A push with no changes", &push, "ms");
    row("Floor: `find` with a `stat` of each file", &find, "ms");
}

/// Repeats one call, and checks that the reply holds `expected`.
fn caller(addr: SocketAddr, path: &str, mut request: Value, expected: &str) -> impl FnMut() {
    request["agent_id"] = "a".into();
    let (mut client, request) = (Client::connect(addr), request.to_string());
    move || {
        let reply = client.post(path, &[], &request);
        assert!(reply.contains(expected), "{reply}");
    }
}
