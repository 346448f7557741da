//! The local far end behaves as containerd's does: one suite, with kubectl, passes on both.

use std::path::Path;
use std::process::Stdio;

use outrigger_apiserver::{ApiServer, ExecTarget, ready_pod};
use outrigger_tests::containers::{Containerd, Spec};
use outrigger_tests::{Daemon, run, wait_until};
use tempfile::TempDir;

use crate::kubectl::{Kubectl, assert_refused};

#[test]
fn kubectl_execs_local_processes() {
    let dir = TempDir::new().unwrap();
    behaves(dir.path(), ExecTarget::local(dir.path()).env("PLACE", "inside"));
}

#[test]
#[ignore = "needs make test-system"]
fn kubectl_execs_in_containerd() {
    let dir = TempDir::new().unwrap();
    let spec = Spec::workspace().mount(&dir, "/workspace").env("PLACE", "inside");
    let container = Containerd::shared().run(&spec);
    behaves(dir.path(), container.exec_target());
}

/// `dir` is the target's working directory.
fn behaves(dir: &Path, target: ExecTarget) {
    let api = ApiServer::start();
    api.create(ready_pod("workspace", &[], &["main"]));
    api.route_exec("workspace", "main", target);
    let kubectl = Kubectl(api.admin());
    streams_and_statuses(&kubectl);
    crate::links::both_protocols_work(&api);
    a_background_child_holds_the_status(&kubectl);
    a_cut_ends_stdin_but_not_the_command(&api, &kubectl, dir);
}

fn streams_and_statuses(kubectl: &Kubectl) {
    let mut exec = kubectl.command("exec workspace -- sh -c");
    let output = exec.arg("echo $PLACE; echo oops >&2; exit 7").output().unwrap();
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(7), &b"inside\n"[..]));
    assert!(output.stderr.starts_with(b"oops\n"));

    let input: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(1 << 20).collect();
    let echoed = kubectl.with_input("exec -i workspace -- cat", &input).output().unwrap();
    assert!(echoed.status.success() && echoed.stdout == input, "{} bytes", echoed.stdout.len());

    let killed = kubectl.command("exec workspace -- sh -c").arg("kill -9 $$").output().unwrap();
    assert_eq!(killed.status.code(), Some(137));
    assert_refused(&mut kubectl.command("exec workspace -- /absent"), "Internal error occurred");
    assert_refused(&mut kubectl.command("exec workspace -- /absent"), "no such file or directory");
}

fn a_background_child_holds_the_status(kubectl: &Kubectl) {
    // The child writes only once its parent has gone.
    let script = "(until [ -e parent-left ]; do sleep 0.01; done; sleep 0.1; echo late) & \
                  echo early; : > parent-left";
    assert_eq!(run(kubectl.command("exec workspace -- sh -c").arg(script)), "early\nlate\n");
}

fn a_cut_ends_stdin_but_not_the_command(api: &ApiServer, kubectl: &Kubectl, dir: &Path) {
    let mut exec = kubectl.command("exec -i workspace -- sh -c");
    exec.arg("echo started; cat >/dev/null; : > survived").stdin(Stdio::piped());
    let mut exec = Daemon::start(&mut exec);
    wait_until("the command", || exec.stdout() == "started\n");
    assert!(!dir.join("survived").exists());
    api.cut_execs();
    wait_until("the command to go on", || dir.join("survived").exists());
    exec.wait();
}
