//! The race between a restarted agent and the cleanup.

use std::fs;

use nix::sys::signal::SIGKILL;
use outrigger_apiserver::Fault;
use outrigger_tests::{Daemon, http, wait_until};

use crate::rig::*;

const NO_HOLD: (&str, &str) = ("RESTART_HOLD_SECONDS", "0");
const SERVE: &str = "touch serving; exec sleep 600";
const HELD: &str = "cleanup has begun; not serving";

#[test]
fn once_cleanup_has_begun_neither_wrapper_nor_supervisor_serves() {
    let pod = Pod::new();
    let mut sidecar = pod.sidecar(&[ANONYMOUS]);
    let stuck = pod.api.inject(DELETE_DEPLOYMENT, 1, Fault::Hang);
    assert_eq!(pod.wrapped("exit 42", &[]).wait().code(), Some(42));
    wait_until("the last step", || stuck.hits() > 0);
    // The claim holds while the sidecar is down, too.
    sidecar.signal(SIGKILL);
    sidecar.wait();

    let (mut wrapper, mut supervisor) =
        (pod.wrapped(SERVE, &[NO_HOLD]), pod.supervisor(&[NO_HOLD]));
    wrapper.wait_for_log(HELD);
    supervisor.wait_for_log(HELD);
    let env = [ANONYMOUS, ("STOP_WAIT_SECONDS", "0")];
    ended(&Daemon::start(&mut pod.sidecar_command(&env)), "stopped");

    // With the PVC gone, they stay held after the end.
    let mut latecomer = pod.wrapped(SERVE, &[NO_HOLD]);
    latecomer.wait_for_log(HELD);
    let readiness = http().get(format!("http://{}/readyz", supervisor.addr("api"))).send();
    assert_eq!(readiness.unwrap().status(), 503);
    for agent in [&mut wrapper, &mut supervisor, &mut latecomer] {
        assert_eq!(agent.stop().code(), Some(0));
    }
    assert!(!pod.path("serving").exists());
}

#[test]
fn a_restarted_agent_leaves_time_for_a_sidecar_that_is_late() {
    let pod = Pod::new();
    pod.wrapped("exit 42", &[]).wait();
    let restarted = pod.wrapped(SERVE, &[("RESTART_HOLD_SECONDS", "1h")]);
    restarted.wait_for_log("awaiting cleanup");
    ended(&Daemon::start(&mut pod.sidecar_command(&[])), "stopped");
    restarted.wait_for_log(HELD);
    assert!(!pod.path("serving").exists());
}

#[test]
fn without_a_sidecar_the_pod_recovers_and_its_old_42_is_void() {
    let pod = Pod::new();
    assert_eq!(pod.supervisor(&[]).wait().code(), Some(42));
    let env = [("RESTART_HOLD_SECONDS", "200ms"), ("IDLE_TIMEOUT_SECONDS", "0")];
    let restarted = pod.supervisor(&env);
    restarted.ready("api");
    assert!(!pod.exit_file().exists());
    pod.assert_untouched(pod.sidecar(&[ANONYMOUS]), "");
}

#[test]
fn a_42_in_the_file_of_an_agent_that_serves_does_nothing() {
    let pod = Pod::new();
    let sidecar = pod.sidecar(&[ANONYMOUS]);
    let _agent = pod.wrapped("echo 42 > $EXIT_CODE_FILE; exec sleep 600", &[]);
    pod.assert_untouched(sidecar, "the agent is serving");
}

#[test]
fn a_cleanup_that_is_called_off_lets_the_agent_serve() {
    let pod = Pod::new();
    let sidecar = pod.sidecar(&[]);
    let held = pod.api.inject("get deployments", 1, Fault::Hold);
    pod.wrapped("exit 42", &[]).wait();
    wait_until("the first call", || held.hits() > 0);
    let restarted = pod.wrapped(SERVE, &[]);
    restarted.wait_for_log(HELD);
    pod.api.patch("deployments", "agent", serde_json::json!({"status": {"replicas": 2}}));
    held.release();
    ended(&sidecar, "called_off");
    pod.wait_for_file("serving");
}

#[test]
fn an_agent_that_withdraws_its_42_calls_the_cleanup_off() {
    let pod = Pod::new();
    let sidecar = pod.sidecar(&[ANONYMOUS]);
    let held = pod.api.inject("get deployments", 1, Fault::Hold);
    pod.write_code("42");
    wait_until("the first call", || held.hits() > 0);
    fs::remove_file(pod.exit_file()).unwrap();
    held.release();
    pod.assert_untouched(sidecar, "the agent is serving again");
}

#[test]
fn a_damaged_claim_does_not_hold_the_agent_for_ever() {
    let pod = Pod::new();
    fs::write(pod.path("run/exit_code.cleanup"), "{").unwrap();
    let agent = pod.wrapped(SERVE, &[]);
    agent.wait_for_log(HELD);
    let sidecar = pod.sidecar(&[]);
    pod.wait_for_file("serving");
    pod.assert_untouched(sidecar, "discarding");
}

#[test]
fn with_no_claim_to_go_by_a_half_deleted_pvc_shows_unfinished_work() {
    let pod = Pod::with_least_role();
    // Even root can't rename a file over a folder, so this stands for a read-only mount.
    fs::create_dir(pod.path("run/exit_code.probe")).unwrap();
    pod.write_old_42();
    pod.assert_untouched(pod.sidecar(&[ANONYMOUS]), "is not writable");
    pod.api.delete("persistentvolumeclaims", "agent-data");
    ended(&Daemon::start(&mut pod.sidecar_command(&[ANONYMOUS])), "stopped");
    assert!(!pod.api.is_live("deployments", "agent"));
}
