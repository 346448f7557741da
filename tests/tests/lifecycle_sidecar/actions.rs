//! The real supervisor goes idle, and each action stops its pod.

use std::net::TcpListener;

use outrigger_apiserver::Controller;
use outrigger_tests::Daemon;
use serde_json::{Value, json};

use crate::rig::*;

/// Returns what was written to the API server.
fn go_idle(pod: &Pod, env: Env) -> Vec<String> {
    let sidecar = pod.sidecar(env);
    assert_eq!(pod.supervisor(&[]).wait().code(), Some(42));
    assert_eq!(ended(&sidecar, "stopped")["error"], Value::Null);
    pod.api.writes()
}

#[test]
fn delete_under_the_shipped_role() {
    let pod = Pod::new();
    let env = [ANONYMOUS, POD_NAME, ("MAIN_CONTAINER_NAME", "agent")];
    assert_eq!(go_idle(&pod, &env), [DELETE_PVC, DELETE_DEPLOYMENT]);
    assert_eq!(
        pod.events(),
        ["Normal IdleCleanup Deployment: The agent is idle; stopping it (delete)"]
    );
    assert_eq!(pod.api.forbidden(), [""; 0]);
}

#[test]
fn delete_with_nothing_but_get_and_delete() {
    assert_eq!(go_idle(&Pod::with_least_role(), &[ANONYMOUS]), [DELETE_PVC, DELETE_DEPLOYMENT]);
}

#[test]
fn scale_to_zero_keeps_even_an_anonymous_pvc() {
    let pod = Pod::new();
    let writes = go_idle(&pod, &[ANONYMOUS, ("IDLE_ACTION", "scale-to-zero")]);
    assert_eq!(writes, ["patch deployments/scale agent"]);
    assert_eq!(pod.api.get("deployments", "agent").unwrap()["spec"]["replicas"], 0);
}

#[test]
fn delete_pod_after_a_snapshot() {
    let pod = Pod::with_role("gvisor-sandbox/rbac.yaml");
    pod.api.enable(&[Controller::Snapshots]);
    let bare = [("DEPLOYMENT_NAME", ""), ("PVC_NAME", "agent-data"), ("SNAPSHOT", "true")];
    let env = [&bare[..], &[ANONYMOUS, POD_NAME, ("IDLE_ACTION", "delete-pod")]].concat();
    let writes = go_idle(&pod, &env);
    assert!(writes[0].starts_with("create volumesnapshots agent-data-"), "{writes:?}");
    assert_eq!(writes[1..], [DELETE_PVC, "delete pods agent-0"]);
    assert_eq!(pod.api.forbidden(), [""; 0]);
}

#[test]
fn suspend_a_sandbox() {
    let pod = Pod::with_role("agent-sandbox/rbac.yaml");
    pod.api.create(json!({
        "apiVersion": "agents.x-k8s.io/v1beta1", "kind": "Sandbox",
        "metadata": {"name": "agent-0"}, "spec": {"podTemplate": deployment()["spec"]["template"]},
    }));
    let writes = go_idle(&pod, &[ANONYMOUS, POD_NAME, ("IDLE_ACTION", "suspend")]);
    assert_eq!(writes, ["patch sandboxes agent-0"]);
    assert_eq!(pod.api.get("sandboxes", "agent-0").unwrap()["spec"]["operatingMode"], "Suspended");
}

#[test]
fn exit_needs_no_cluster() {
    let pod = Pod::new();
    let mut sidecar = pod.container("lifecycle-sidecar");
    let mut sidecar =
        Daemon::start(sidecar.args(["--idle-action=exit", "--admin-addr=127.0.0.1:0"]));
    sidecar.ready("admin");
    assert_eq!(pod.supervisor(&[]).wait().code(), Some(42));
    assert_eq!(sidecar.wait().code(), Some(0));
    ended(&sidecar, "stopped");
}

#[test]
fn webhook_needs_no_cluster_and_is_retried() {
    let pod = Pod::new();
    let scheduler = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/idle?key=hush", scheduler.local_addr().unwrap());
    let env = [("IDLE_ACTION", "webhook"), ("WEBHOOK_URL", &url), ("WEBHOOK_TOKEN", "hush")];
    let mut sidecar = pod.sidecar_command(&env);
    // As in an image with no CA roots, in a pod whose other traffic goes through a proxy.
    sidecar.envs([("SSL_CERT_FILE", "/nonexistent"), ("SSL_CERT_DIR", "/nonexistent")]);
    let sidecar = Daemon::start(sidecar.env_remove("KUBECONFIG").env("HTTP_PROXY", "127.0.0.1:1"));
    sidecar.ready("admin");
    assert_eq!(pod.supervisor(&[]).wait().code(), Some(42));

    let (first, second) = (answer(&scheduler, 503), answer(&scheduler, 204));
    ended(&sidecar, "stopped");
    assert_eq!(first, second);
    let (head, body) = second;
    assert!(head.starts_with("POST /idle?key=hush "), "{head}");
    assert!(head.contains("authorization: Bearer hush\r\n"), "{head}");
    assert_eq!([&body["v"], &body["exit_code"]], [1, 42]);
    assert_eq!([&body["event"], &body["deployment"]], ["idle", "agent"]);
    assert!(!(sidecar.stderr() + &sidecar.stdout()).contains("hush"));
}
