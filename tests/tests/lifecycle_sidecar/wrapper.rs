//! `run -- COMMAND` and `install DIR`.

use std::fs;

use nix::sys::signal::SIGUSR1;
use outrigger_tests::{Daemon, binary, command, procfs, run, wait_until};

use crate::rig::*;

#[test]
fn the_commands_end_is_written_and_passed_on() {
    for (script, code) in [("exit 42", 42), ("true", 0), ("exit 7", 7), ("kill -9 $$", 137)] {
        let pod = Pod::new();
        assert_eq!(pod.wrapped(script, &[]).wait().code(), Some(code));
        assert_eq!(fs::read_to_string(pod.exit_file()).unwrap(), code.to_string());
    }
}

#[test]
fn a_missing_program_gives_127() {
    let pod = Pod::new();
    let mut wrapper = Daemon::start(pod.container("lifecycle-sidecar").args(["run", "/missing"]));
    assert_eq!(wrapper.wait().code(), Some(127));
    assert!(wrapper.stderr().contains("/missing"));
}

#[test]
fn a_42_in_answer_to_sigterm_is_no_42() {
    let pod = Pod::new();
    let sidecar = pod.sidecar(&[ANONYMOUS]);
    let script =
        "trap 'touch usr1' USR1; trap 'exit 42' TERM; touch up; while :; do sleep 9 & wait; done";
    let mut wrapper = pod.wrapped(script, &[]);
    pod.wait_for_file("up");
    wrapper.signal(SIGUSR1);
    pod.wait_for_file("usr1");
    assert_eq!(wrapper.stop().code(), Some(143));
    pod.assert_untouched(sidecar, "the code is not 42");
}

#[test]
fn orphans_are_reaped_and_their_42_is_not_the_agents() {
    let pod = Pod::new();
    let script =
        "(sh -c 'while [ ! -e go ]; do sleep 0.05; done; exit 42' &); touch up; exec sleep 600";
    let mut wrapper = pod.wrapped(script, &[]);
    pod.wait_for_file("up");
    assert!(procfs::descendants(wrapper.pid()).len() > 1);
    fs::write(pod.path("go"), "").unwrap();
    wait_until("the orphan to be reaped", || procfs::descendants(wrapper.pid()).len() == 1);
    assert_eq!(wrapper.exited(), None);
    assert!(!pod.exit_file().exists());
}

#[test]
fn the_agent_keeps_its_arguments_streams_and_environment() {
    let pod = Pod::new();
    fs::write(pod.path("input"), "in\n").unwrap();
    let mut wrapper = pod.container("lifecycle-sidecar");
    // These names mean something to the sidecar, but here they are the agent's.
    wrapper.envs([("WEBHOOK_TOKEN", "mine"), ("LOG_FORMAT", "pretty"), ("ADMIN_ADDR", "web")]);
    let script = r#"cat; echo "$WEBHOOK_TOKEN $LOG_FORMAT $0 $1"; echo err >&2"#;
    wrapper.args(["run", "--", "sh", "-c", script, "--help", "a b"]);
    let mut wrapper = Daemon::start(wrapper.stdin(fs::File::open(pod.path("input")).unwrap()));
    assert!(wrapper.wait().success());
    assert_eq!([wrapper.stdout(), wrapper.stderr()], ["in\nmine pretty --help a b\n", "err\n"]);
}

#[test]
fn a_file_that_cannot_be_written_does_not_keep_the_agent_from_running() {
    let pod = Pod::new();
    let mut wrapper = pod.wrapped("exit 42", &[("EXIT_CODE_FILE", "/dev/null/exit_code")]);
    assert_eq!(wrapper.wait().code(), Some(42));
    assert!(wrapper.stderr().contains("set EXIT_CODE_FILE"));
}

#[test]
fn the_installed_copy_wraps_an_agent() {
    let pod = Pod::new();
    run(pod.container("lifecycle-sidecar").arg("install").arg(pod.path("bin")));
    let mut copy = command(pod.path("bin/lifecycle-sidecar"));
    copy.args(["run", "--exit-code-file"]).arg(pod.exit_file());
    let sidecar = pod.sidecar(&[]);
    assert_eq!(copy.args(["--", "sh", "-c", "exit 42"]).status().unwrap().code(), Some(42));
    ended(&sidecar, "stopped");
}

#[test]
#[ignore = "needs make test-system"]
fn the_wrapper_and_the_sidecar_work_under_gvisor() {
    let script = r#"export EXIT_CODE_FILE=$(mktemp -d)/exit_code
        "$0" --idle-action exit --admin-addr 127.0.0.1:0 >/dev/null & sidecar=$!
        "$0" run -- sh -c 'exit 42'; echo agent $?
        wait $sidecar; echo sidecar $?"#;
    let mut runsc = command("timeout");
    runsc.args(["60", "runsc", "--network=none", "--ignore-cgroups", "do", "sh", "-c", script]);
    assert_eq!(run(runsc.arg(binary("lifecycle-sidecar"))), "agent 42\nsidecar 0\n");
}
