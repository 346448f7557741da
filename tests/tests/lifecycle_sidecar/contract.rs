//! The smallest setup: two names, the file, and `get` and `delete`.

use std::fs;

use nix::sys::stat::Mode;
use outrigger_tests::{Daemon, command, http, wait_until};
use serde_json::json;

use crate::rig::*;

#[test]
fn only_an_anonymous_user_loses_the_pvc_and_it_goes_first() {
    for tier in ["anonymous", "free", "paid", "enterprise", "anonymous-2", "Anonymous", ""] {
        let pod = Pod::with_least_role();
        let sidecar = pod.sidecar(&[("USER_TYPE", tier)]);
        pod.write_code("42\n");
        ended(&sidecar, "stopped");
        let all = [DELETE_PVC, DELETE_DEPLOYMENT];
        assert_eq!(pod.api.writes(), all[usize::from(tier != "anonymous")..], "{tier}");
    }
}

#[test]
fn deletes_name_the_uid_and_pvc_name_is_honoured() {
    let pod = Pod::with_least_role();
    let mut other = volume();
    other["metadata"]["name"] = json!("scratch");
    let objects = [pod.api.create(other), pod.api.get("deployments", "agent").unwrap()];
    let sidecar = pod.sidecar(&[ANONYMOUS, ("PVC_NAME", "scratch")]);
    pod.write_code("42");
    ended(&sidecar, "stopped");
    let deletes = pod.api.requests().into_iter().filter(|request| request.verb == "delete");
    let uids: Vec<_> = deletes.map(|delete| delete.body["preconditions"]["uid"].clone()).collect();
    assert_eq!(uids, objects.map(|object| object["metadata"]["uid"].clone()));
    assert!(pod.api.is_live("persistentvolumeclaims", "agent-data"));
}

#[test]
fn no_other_content_leads_to_anything() {
    let huge = format!("42{}", " ".repeat(1 << 20));
    for content in ["", "4", "0", "1", "137", "142", "420", "-42", "42x", "42\n1", "4\x002", &huge]
    {
        let pod = Pod::with_least_role();
        pod.write_code(content);
        let sidecar = pod.sidecar(&[ANONYMOUS]);
        pod.assert_untouched(sidecar, "");
    }
}

#[test]
fn a_link_or_a_pipe_in_the_files_place_is_not_read() {
    let pod = Pod::with_least_role();
    fs::write(pod.path("elsewhere"), "42").unwrap();
    std::os::unix::fs::symlink(pod.path("elsewhere"), pod.exit_file()).unwrap();
    pod.assert_untouched(pod.sidecar(&[]), "ignoring");
    fs::remove_file(pod.exit_file()).unwrap();
    nix::unistd::mkfifo(&pod.exit_file(), Mode::S_IRWXU).unwrap();
    pod.assert_untouched(pod.sidecar(&[]), "not a regular file");
}

#[test]
fn an_old_42_leads_to_nothing() {
    let pod = Pod::with_least_role();
    pod.write_old_42();
    pod.assert_untouched(pod.sidecar(&[ANONYMOUS]), "older than MAX_EXIT_AGE_SECONDS");
}

#[test]
fn a_42_after_a_crash_still_counts_and_inotify_alone_finds_it() {
    let pod = Pod::with_least_role();
    let sidecar = pod.sidecar(&[("POLL_INTERVAL_SECONDS", "50m")]);
    pod.write_code("1");
    sidecar.wait_for_log("the code is not 42");
    assert_eq!(pod.api.writes(), [""; 0]);
    pod.write_code("42");
    ended(&sidecar, "stopped");
}

#[test]
fn polling_finds_what_inotify_does_not_report() {
    let pod = Pod::with_least_role();
    pod.write_code("0");
    // A write through a link in another folder raises no event in the watched one.
    fs::hard_link(pod.exit_file(), pod.path("link")).unwrap();
    let sidecar = pod.sidecar(&[("POLL_INTERVAL_SECONDS", "50ms")]);
    fs::write(pod.path("link"), "42").unwrap();
    ended(&sidecar, "stopped");
}

#[test]
fn the_folder_may_appear_later() {
    let pod = Pod::with_least_role();
    fs::remove_dir(pod.path("run")).unwrap();
    let sidecar = pod.sidecar(&[("POLL_INTERVAL_SECONDS", "50ms")]);
    fs::create_dir(pod.path("run")).unwrap();
    pod.write_code("42");
    ended(&sidecar, "stopped");
}

#[test]
fn with_a_pid_it_waits_for_the_process_too() {
    let pod = Pod::with_least_role();
    let agent = Daemon::start(command("sleep").arg("600"));
    let sidecar = pod.sidecar(&[("MAIN_CONTAINER_PID", &agent.pid().to_string())]);
    pod.write_code("42");
    sidecar.wait_for_log("MAIN_CONTAINER_PID still runs");
    assert_eq!(pod.api.writes(), [""; 0]);
    // It is not reaped: a zombie has ended.
    agent.signal(nix::sys::signal::SIGKILL);
    ended(&sidecar, "stopped");
}

#[test]
fn a_process_that_vanishes_without_a_code_leads_to_nothing() {
    let pod = Pod::with_least_role();
    let mut agent = Daemon::start(command("sleep").arg("600"));
    let sidecar = pod.sidecar(&[("MAIN_CONTAINER_PID", &agent.pid().to_string())]);
    agent.stop();
    pod.write_code("?");
    pod.assert_untouched(sidecar, "ignoring");
}

#[test]
fn in_cluster_credentials_work_without_a_namespace_file_and_past_a_proxy() {
    let pod = Pod::with_least_role();
    let pod = Pod { account: pod.account.without_namespace_file(), ..pod };
    let mut command = pod.sidecar_command(&[("HTTPS_PROXY", "http://127.0.0.1:1")]);
    command.env_remove("KUBECONFIG").envs(pod.account.in_cluster_env());
    let sidecar = Daemon::start(command.env("SERVICE_ACCOUNT_DIR", pod.account.dir()));
    pod.write_code("42");
    ended(&sidecar, "stopped");
    assert_eq!(pod.api.writes(), [DELETE_DEPLOYMENT]);
}

#[test]
fn a_42_during_a_rollout_does_nothing() {
    let rollouts = [
        json!({"spec": {"template": {"metadata": {"labels": {"version": "2"}}}}}),
        json!({"status": {"replicas": 2}}),
        json!({"status": {"terminatingReplicas": 1}}),
    ];
    for rollout in rollouts {
        let pod = Pod::with_least_role();
        let sidecar = pod.sidecar(&[ANONYMOUS]);
        pod.api.patch("deployments", "agent", rollout);
        pod.write_code("42");
        pod.assert_untouched(sidecar, "is being rolled out");
    }
}

#[test]
fn the_last_pod_of_a_finished_rollout_leaves_its_successor_alone() {
    let pod = Pod::with_least_role();
    let sidecar = pod.sidecar(&[ANONYMOUS]);
    // Before `terminatingReplicas`, the status did not count a pod that is on its way out.
    let template = json!({"metadata": {"labels": {"version": "2"}}});
    pod.api.patch("deployments", "agent", json!({"spec": {"template": template}}));
    pod.api.patch("deployments", "agent", json!({"status": {"observedGeneration": 2}}));
    pod.write_code("42");
    pod.assert_untouched(sidecar, "has a newer pod template");
}

#[test]
fn one_idle_pod_speaks_only_for_a_deployment_of_one() {
    let cases = [(3, 3, "has other replicas"), (1, 2, "has other replicas"), (0, 0, "scaled to 0")];
    for (wanted, found, why) in cases {
        for action in ["delete", "scale-to-zero"] {
            let pod = Pod::new();
            let sidecar = pod.sidecar(&[ANONYMOUS, ("IDLE_ACTION", action)]);
            let scaled =
                pod.api.patch("deployments", "agent", json!({"spec": {"replicas": wanted}}));
            let seen = &scaled["metadata"]["generation"];
            let status =
                json!({"observedGeneration": seen, "replicas": found, "updatedReplicas": found});
            pod.api.patch("deployments", "agent", json!({"status": status}));
            pod.write_code("42");
            pod.assert_untouched(sidecar, why);
        }
    }
}

#[test]
fn an_earlier_edit_that_replaced_no_pod_stops_nothing() {
    let pod = Pod::with_least_role();
    let sidecar = pod.sidecar(&[]);
    pod.api.patch("deployments", "agent", json!({"spec": {"minReadySeconds": 5}}));
    pod.api.patch("deployments", "agent", json!({"status": {"observedGeneration": 2}}));
    pod.write_code("42");
    ended(&sidecar, "stopped");
}

#[test]
fn a_dry_run_logs_the_steps_and_changes_nothing() {
    let pod = Pod::new();
    let saving = [("SNAPSHOT", "on"), ("SYNC_URL", "http://127.0.0.1:1")];
    let sidecar = pod.sidecar(&[ANONYMOUS, ("DRY_RUN", "1"), saving[0], saving[1]]);
    pod.write_code("42");
    assert_eq!(ended(&sidecar, "stopped")["dry_run"], true);
    sidecar.wait_for_log("would delete the Deployment agent");
    let lines = sidecar.logs().into_iter().filter(|line| text(&line["message"]).contains("would"));
    let steps: Vec<_> = lines.map(|line| line["step"].clone()).collect();
    assert_eq!(steps, ["sync", "snapshot", "prune", "delete_volume", "report", "stop"]);
    assert_eq!(pod.events(), [""; 0]);
    assert_eq!(fs::read_dir(pod.path("run")).unwrap().count(), 1, "it left a claim");
    pod.assert_untouched(sidecar, "has been dealt with");
}

#[test]
fn metrics_time_the_steps() {
    let pod = Pod::new();
    let sidecar = pod.sidecar(&[ANONYMOUS]);
    let url = format!("{}/metrics", sidecar.ready("admin"));
    pod.write_code("42");
    let metrics = || http().get(&url).send().unwrap().text().unwrap();
    wait_until("the end", || metrics().contains(r#"cleanups_total{outcome="stopped"} 1"#));
    for step in ["inspect", "delete_volume", "report", "stop"] {
        let line =
            format!(r#"outrigger_cleanup_step_seconds_count{{step="{step}",outcome="ok"}} 1"#);
        assert!(metrics().contains(&line), "{line}");
    }
}
