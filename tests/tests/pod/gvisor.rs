//! The sandbox and sync images under gVisor, each in a kernel of its own.

use std::path::Path;

use outrigger_tests::containers::{PodmanContainer, Spec};
use outrigger_tests::{command, run, wait_until};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::agent::{self, IDLE_TIMEOUT, SUPERVISOR, TOKEN, call_tools};
use crate::images::{image, podman, volume};
use crate::network::Network;

const SYNC: &str = "http://127.0.0.1:8090";

fn under_gvisor(name: &str, workspace: &TempDir) -> Spec {
    Spec::image(&image(name)).gvisor().restricted().host_network().mount(workspace, "/workspace")
}

/// It scans only when it is asked to, so each step of a test is one pass.
fn start_sync(network: &Network, workspace: &TempDir, filespace: &TempDir) -> PodmanContainer {
    let spec = under_gvisor("sync-sidecar", workspace).mount(filespace, "/filespace");
    let spec = spec.env("WATCH_EVENTS", "false").env("POLL_INTERVAL", "1h");
    let container = podman().run(&spec.env("MAX_POLL_INTERVAL", "1h"));
    network.wait_for_ok(&format!("{SYNC}/readyz"));
    container
}

/// Runs a script as the containers' user.
fn sh(dir: impl AsRef<Path>, script: &str) -> String {
    let user = ["--reuid=1000", "--regid=1000", "--clear-groups"];
    run(command("setpriv").args(user).args(["sh", "-ec", script]).current_dir(dir))
}

/// All that sync carries.
fn describe(dir: &TempDir) -> String {
    let find = r"find . -mindepth 1 -name .outrigger -prune \
        -o -type f -printf '%p %m %T@ ' -exec cksum {} \; -o -printf '%p %y %l\n' | sort";
    sh(dir, find)
}

#[test]
#[ignore = "needs make test-system"]
fn sync_carries_both_ways_keeps_losers_holds_a_wipe_and_pushes_at_sigterm() {
    podman();
    let (network, workspace, filespace) = (Network::enter(), volume(), volume());
    let sync = |query: &str| {
        let reply = network.http.post(format!("{SYNC}/sync{query}")).send().unwrap();
        (reply.status().as_u16(), reply.json::<Value>().unwrap())
    };
    let settle = |query: &str| {
        let (status, summary) = sync(query);
        assert_eq!(status, 200, "{summary}");
        assert_eq!(describe(&workspace), describe(&filespace));
        summary
    };
    sh(&filespace, "echo first | tee both pulled doomed");
    let sidecar = start_sync(&network, &workspace, &filespace);
    assert_eq!(sh(&workspace, "cat pulled"), "first\n");

    sh(
        &workspace,
        "mkdir -p a/empty; seq 500000 > a/big; chmod 750 a/big; ln -s a/big link; rm doomed",
    );
    sh(&filespace, "echo second > pulled");
    settle("");
    assert_eq!(
        sh(&filespace, "ls; cat pulled; tail -n 1 link"),
        "a\nboth\nlink\npulled\nsecond\n500000\n"
    );

    sh(&workspace, "echo loser > both; touch -d '1 hour ago' both; mv a/big a/moved");
    sh(&filespace, "echo winner > both");
    assert_eq!(settle("")["conflicts"]["count"], 1);
    sidecar.exec(&["/outrigger/sync-sidecar", "restore", "both", "--to", "restored"]);
    settle("");
    assert_eq!(sh(&filespace, "cat both restored; ls a"), "winner\nloser\nempty\nmoved\n");

    sh(&workspace, "rm -r *");
    assert_eq!(sync("").0, 409);
    settle("?confirm=merge");
    assert_eq!(sh(&workspace, "cat both"), "winner\n");

    sh(&workspace, "echo last > words");
    run(podman().command().args(["stop", "--time=60", sidecar.id()]));
    assert_eq!((sidecar.wait(), sh(&filespace, "cat words")), (0, "last\n".into()));

    let fresh = volume();
    let _successor = start_sync(&network, &fresh, &filespace);
    assert_eq!(describe(&fresh), describe(&workspace));
}

#[test]
#[ignore = "needs make test-system"]
fn the_supervisor_hosts_servers_gives_terminals_syncs_and_exits_42() {
    podman();
    let (network, workspace, filespace, agent) = (Network::enter(), volume(), volume(), volume());
    sh(&filespace, "echo pulled > input");
    let _sync = start_sync(&network, &workspace, &filespace);
    let spec = under_gvisor("sandbox", &workspace)
        .mount(&agent, "/var/run/agent")
        .env("SANDBOX_COMPUTE_API_TOKEN", TOKEN)
        .env("SYNC_URL", SYNC)
        .env("IDLE_TIMEOUT_SECONDS", IDLE_TIMEOUT);
    let awake = agent::hold_awake(&network);
    let supervisor = podman().run(&spec);
    awake.join().unwrap();
    network.wait_for_ok(&format!("{SUPERVISOR}/readyz"));

    let results = call_tools(&json!([
        ["run_command", {"command": "dmesg | grep -c 'Starting gVisor'"}],
        ["python_exec", {"code": "open('output', 'w').write(open('input').read().upper())"}],
        ["hosted__count", {}], ["hosted__count", {}], ["hosted__crash", {}], ["hosted__count", {}],
        ["run_command", {"command": format!("cat /proc/1/environ /proc/$$/environ | grep -c {TOKEN}")}],
    ]));
    assert_eq!(results[0]["stdout"], "1\n");
    assert_eq!([&results[2], &results[3], &results[5]], ["1", "2", "1"], "{results:?}");
    assert_eq!(results[6]["stdout"], "0\n");
    wait_until("the push after a call", || filespace.path().join("output").exists());
    assert_eq!(sh(&filespace, "cat output"), "PULLED\n");

    let exec = network.http.post(format!("{SUPERVISOR}/exec")).bearer_auth(TOKEN);
    let exec = exec.json(&json!({"command": "test -t 0 && echo terminal", "tty": true}));
    let result: Value = exec.header("accept", "application/json").send().unwrap().json().unwrap();
    assert_eq!(result["stdout"], "terminal\r\n", "{result}");

    sh(&workspace, "echo last > words");
    agent::let_idle(&network);
    assert_eq!(supervisor.wait(), 42);
    assert_eq!(sh(&agent, "cat exit_code").trim(), "42");
    assert_eq!(sh(&filespace, "cat words"), "last\n");
}
