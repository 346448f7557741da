//! `run_command` and `python_exec`.

use std::io::Write;
use std::net::TcpStream;

use outrigger_tests::{procfs, wait_for, wait_until};
use serde_json::{Value, json};

use crate::pod::{Pod, TOKEN, error, ok, text};

fn run(pod: &Pod, command: &str) -> Value {
    pod.call("run_command", json!({ "command": command }))
}

#[test]
fn a_failure_is_named_by_the_last_words_on_stderr() {
    let pod = Pod::start(&[]);
    let reply = run(&pod, r"printf 'a\377'; printf 'first\n  last \n\n' >&2; exit 4");
    assert_eq!((error(&reply), &reply["exit_code"]), ("last", &json!(4)));
    assert_eq!((text(&reply, "stdout"), &reply["detail"]), ("a\u{fffd}", &reply["stderr"]));
    let reply = run(&pod, "kill -9 $$");
    assert!(error(&reply).contains("signal 9"));
    assert_eq!((&reply["exit_code"], reply.get("detail")), (&json!(-9), None));
    assert!(error(&run(&pod, " ")).contains("command"));
}

#[test]
fn a_timeout_keeps_the_output_and_gives_no_exit_code() {
    let pod = Pod::start(&[]);
    let mut seconds = 0;
    let reply = wait_for("output before the timeout", || {
        seconds += 1;
        let request = json!({ "command": "echo early; sleep 600", "timeout": seconds.to_string() });
        Some(pod.call("run_command", request)).filter(|reply| reply["stdout"] != "")
    });
    assert!(error(&reply).contains("timed out"));
    assert_eq!((text(&reply, "stdout"), reply.get("exit_code")), ("early\n", None));
}

#[test]
fn a_flood_is_flagged_and_leaves_room_for_stderr() {
    let pod = Pod::start(&[("SANDBOX_COMPUTE_STDIO_MAX_BYTES", "100")]);
    let reply = ok(run(&pod, "yes | head -c 100000; echo why >&2"));
    assert_eq!((text(&reply, "stdout").len(), text(&reply, "stderr")), (96, "why\n"));
    assert_eq!(
        (&reply["truncated"], &run(&pod, "true")["truncated"]),
        (&json!(true), &json!(false))
    );
}

#[test]
fn cwd_is_in_the_workspace_however_it_is_spelt() {
    let pod = Pod::start(&[]);
    pod.write("sub/file", "");
    std::os::unix::fs::symlink(pod.dir.path(), pod.path("out")).unwrap();
    let pwd = |cwd: &str| pod.call("run_command", json!({ "command": "pwd", "cwd": cwd }));
    let sub = pod.path("sub").display().to_string();
    for cwd in ["sub", " //sub/ ", &sub] {
        assert_eq!(text(&ok(pwd(cwd)), "stdout").trim_end(), sub);
    }
    for cwd in ["sub/..", "out", "missing", "sub/file"] {
        assert!(error(&pwd(cwd)).contains(cwd), "{cwd}");
    }
}

#[test]
fn an_interactive_command_gets_a_terminal_and_no_input() {
    let pod = Pod::start(&[]);
    let command = "test -t 0 && test -t 1 && cat && echo terminal >&2";
    let reply = ok(pod.call("run_command", json!({ "command": command, "interactive": true })));
    assert_eq!(text(&reply, "stdout"), "terminal\r\n");
    error(&run(&pod, command));
}

#[test]
fn only_a_job_that_left_the_process_group_outlives_the_call() {
    let pod = Pod::start(&[]);
    let pids = pod.sh("sleep 600 & echo $!; setsid sh -c 'echo $$ >pid; exec sleep 600' &
        until [ -s pid ]; do sleep 0.01; done; cat pid");
    let pids: Vec<u32> = pids.lines().map(|pid| pid.parse().unwrap()).collect();
    assert_eq!([procfs::alive(pids[0]), procfs::alive(pids[1])], [false, true]);
    drop(pod);
    wait_until("the end of the other", || !procfs::alive(pids[1]));
}

#[test]
fn a_command_ends_when_its_caller_hangs_up() {
    let pod = Pod::start(&[]);
    let body = json!({ "agent_id": "a1", "command": "echo $$ >pid; exec sleep 600" }).to_string();
    let head = format!("Authorization: Bearer {TOKEN}\r\nContent-Length: {}", body.len());
    let mut stream = TcpStream::connect(pod.daemon.addr("api")).unwrap();
    write!(stream, "POST /sandbox/compute/run_command HTTP/1.1\r\n{head}\r\n\r\n{body}").unwrap();
    let pid = wait_for("the command", || pod.read("pid")?.trim().parse().ok());
    drop(stream);
    wait_until("its end", || !procfs::alive(pid));
    pod.daemon.wait_for_audit(|record| record["outcome"] == "cancelled");
}

#[test]
fn python_has_the_same_shapes_and_may_keep_a_session() {
    let pod = Pod::start(&[]);
    let reply = pod.tool("python_exec", json!({ "code": "print('so far'); {}['key']" }));
    assert_eq!((error(&reply), text(&reply, "stdout")), ("KeyError: 'key'", "so far\n"));
    let slow = json!({ "code": "import time; time.sleep(600)", "timeout_seconds": 1 });
    assert_eq!(pod.tool("python_exec", slow)["error_code"], "timed_out");
    assert!(error(&pod.tool("python_exec", json!("no object"))).contains("code"));
    ok(pod.tool("python_exec", json!({ "code": "n = 20", "session": "s" })));
    assert_eq!(pod.tool("python_exec", json!({ "code": "n + 1", "session": "s" }))["value"], "21");
}
