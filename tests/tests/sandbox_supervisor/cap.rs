//! The workspace's size limit.

use std::fs;

use outrigger_tests::procfs::alive;
use outrigger_tests::wait_until;
use serde_json::{Value, json};

use crate::sandbox::{Sandbox, printed_pid, text};

const GROW: &str = "while :; do head -c 50000 /dev/zero >>big; sleep 0.02; done";

fn capped() -> Sandbox {
    Sandbox::start(&[("SANDBOX_WORKSPACE_MAX_BYTES", "100000")])
}

fn write(sandbox: &Sandbox, path: &str, size: usize) -> Value {
    let arguments = json!({ "path": path, "content": "x".repeat(size), "overwrite": true });
    sandbox.tool("create_file", arguments)
}

#[test]
fn a_write_beyond_the_cap_is_refused_with_the_numbers() {
    let sandbox = capped();
    write(&sandbox, "a", 60_000);
    sandbox.shell("head -c 10000 /dev/zero >b; ln b same");
    let refused = write(&sandbox, "a", 90_001);
    let numbers = ["limit_bytes", "current_bytes", "attempted_bytes", "existing_bytes"];
    assert_eq!(json!(numbers.map(|name| &refused[name])), json!([100_000, 70_000, 90_001, 60_000]));
    assert_eq!(write(&sandbox, "new/dir/c", 30_001)["error_code"], "workspace_full");
    assert_eq!(
        (sandbox.read("a").len(), fs::read_dir(sandbox.path("")).unwrap().count()),
        (60_000, 3)
    );

    assert_eq!(write(&sandbox, "a", 90_000)["is_error"], false);
    let edit = json!({ "path": "a", "old_text": "x", "new_text": "xx", "replace_all": true });
    assert_eq!(sandbox.tool("edit_file", edit)["error_code"], "workspace_full");
}

#[test]
fn writes_at_once_cannot_share_the_same_room() {
    let sandbox = &capped();
    let written = std::thread::scope(|scope| {
        let writes = ["a", "b", "c", "d", "e", "f"]
            .map(|path| scope.spawn(move || write(sandbox, path, 40_000)));
        writes.map(|write| write.join().unwrap()["is_error"] == false)
    });
    assert_eq!(written.iter().filter(|written| **written).count(), 2);
}

#[test]
fn whatever_grows_past_the_cap_is_stopped_and_deleting_still_works() {
    let sandbox = capped();
    // Too many names for the tree to be looked at in each call.
    sandbox.shell("touch $(seq 100)");
    let python = format!("import os; os.system({GROW:?})");
    let growers: [&dyn Fn() -> Value; 4] =
        [&|| sandbox.shell(GROW), &|| sandbox.exec(GROW), &|| sandbox.python(&python), &|| {
            sandbox.tool("python_exec", json!({ "code": python, "session": "main" }))
        }];
    for grow in growers {
        let stopped = grow();
        assert!(text(&stopped, "error").contains("the limit is 100000 bytes"), "{stopped}");
        assert_eq!(write(&sandbox, "small", 1)["error_code"], "workspace_full");
        assert_eq!(sandbox.shell("rm big")["is_error"], false);
        assert_eq!(write(&sandbox, "small", 1)["is_error"], false);
        fs::remove_file(sandbox.path("small")).unwrap();
    }
}

#[test]
fn a_command_too_quick_to_stop_still_fails() {
    let sandbox = capped();
    let result = sandbox.shell("echo before; truncate -s 1M sparse");
    assert_eq!(
        (text(&result, "error_code"), text(&result, "stdout")),
        ("workspace_full", "before\n")
    );
    assert_eq!(result["attempted_bytes"], 1 << 20);
}

#[test]
fn over_the_cap_a_command_that_adds_nothing_runs_on_and_files_can_shrink() {
    let sandbox = capped();
    fs::write(sandbox.path("big"), vec![b'x'; 300_000]).unwrap();
    let used =
        |bytes: u64| wait_until("a walk", || sandbox.status()["workspace"]["used_bytes"] == bytes);
    sandbox.shell("true");
    used(300_000);
    std::thread::scope(|scope| {
        let command = "truncate -s 200000 big; until [ -e go ]; do sleep 0.01; done";
        let slow = scope.spawn(|| sandbox.shell(command));
        used(200_000);
        fs::write(sandbox.path("go"), "").unwrap();
        assert_eq!(slow.join().unwrap()["is_error"], false);
    });
    assert_eq!(write(&sandbox, "big", 150_000)["is_error"], false);
}

#[test]
fn a_background_job_that_grows_past_the_cap_is_ended_and_sessions_are_kept() {
    let sandbox = capped();
    let cell = |code| sandbox.tool("python_exec", json!({ "code": code, "session": "main" }));
    cell("x = 1");
    let job = format!("(until [ -e go ]; do sleep 0.01; done; {GROW}) & echo $!");
    let job = printed_pid(&sandbox.shell(&job));
    fs::write(sandbox.path("go"), "").unwrap();
    wait_until("the job's end", || !alive(job));
    assert_eq!(cell("x")["value"], "1");
}

#[test]
fn a_command_that_grows_a_full_workspace_costs_no_other_job_its_life() {
    let sandbox = capped();
    let server = printed_pid(&sandbox.shell("sleep 300 & echo $!"));
    for round in 0..3 {
        let grow = format!("truncate -s 1M big{round}; sleep 300");
        assert_eq!(sandbox.shell(&grow)["error_code"], "workspace_full");
        // Only the meter's own walk finds this, since no command runs.
        let used = (round + 1) * ((1 << 20) - 1);
        let big = fs::File::options().write(true).open(sandbox.path(&format!("big{round}")));
        big.unwrap().set_len((1 << 20) - 1).unwrap();
        wait_until("a walk", || sandbox.status()["workspace"]["used_bytes"] == used);
    }
    assert!(alive(server));
}
