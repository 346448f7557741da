//! What follows from a write.

use outrigger_apiserver::{ApiServer, Controller};
use serde_json::json;

use crate::kubectl::{AGENT, Kubectl};

fn running_agent() -> (ApiServer, Kubectl) {
    let api = ApiServer::start();
    api.enable(&[Controller::Workloads, Controller::StartPods]);
    api.load(AGENT);
    let kubectl = Kubectl(api.admin());
    (api, kubectl)
}

#[test]
fn a_deployment_rolls_out_and_scales() {
    let (api, kubectl) = running_agent();
    api.enable(&[Controller::StopPods]);
    kubectl.run("set image deployment/agent main=second");
    kubectl.run("rollout status deployment/agent --timeout=60s");
    kubectl.run("wait --for=condition=Ready pod -l app=agent --timeout=60s");
    assert_eq!(kubectl.run("get pods -o jsonpath={.items[*].spec.containers[0].image}"), "second");
    kubectl.run("scale deployment agent --replicas=0");
    assert_eq!(api.list("pods").len(), 0);
}

#[test]
fn a_claim_outlives_the_pod_that_mounts_it() {
    let (api, kubectl) = running_agent();
    kubectl.run("delete persistentvolumeclaim agent-data --wait=false");
    kubectl.run("delete deployment agent");
    assert_eq!(api.list("replicasets").len(), 0);
    assert!(api.list("pods")[0]["metadata"]["deletionTimestamp"].is_string());
    assert!(api.get("persistentvolumeclaims", "agent-data").is_some());
    api.enable(&[Controller::StopPods]);
    assert_eq!(api.get("persistentvolumeclaims", "agent-data"), None);
}

#[test]
fn a_pod_is_not_scheduled_onto_a_terminating_claim() {
    let (api, kubectl) = running_agent();
    api.delete("persistentvolumeclaims", "agent-data");
    kubectl.run("scale deployment agent --replicas=2");
    let pending = "get pods --field-selector=status.phase=Pending -o jsonpath={..message}";
    assert!(kubectl.run(pending).ends_with("is being deleted"));
}

#[test]
fn foreground_deletion_waits_and_orphaning_does_not() {
    let (api, kubectl) = running_agent();
    kubectl.run("delete deployment agent --cascade=foreground --wait=false");
    assert!(api.get("deployments", "agent").is_some());
    api.enable(&[Controller::StopPods]);
    assert_eq!((api.list("deployments").len(), api.list("pods").len()), (0, 0));

    let (api, kubectl) = running_agent();
    kubectl.run("delete deployment agent --cascade=orphan");
    assert!(api.list("pods")[0]["metadata"]["deletionTimestamp"].is_null());
}

#[test]
fn a_failed_snapshot_can_still_become_ready() {
    let (api, kubectl) = running_agent();
    api.enable(&[Controller::Snapshots, Controller::FailSnapshots]);
    api.create(json!({
        "apiVersion": "snapshot.storage.k8s.io/v1", "kind": "VolumeSnapshot",
        "metadata": {"name": "last"},
        "spec": {"source": {"persistentVolumeClaimName": "agent-data"}},
    }));
    let status = || kubectl.json("get volumesnapshot last -o jsonpath={.status}");
    assert!(matches!(status(), it if it["readyToUse"] == false && it["error"].is_object()));
    api.disable(&[Controller::FailSnapshots]);
    assert!(matches!(status(), it if it["readyToUse"] == true && it["error"].is_null()));
    api.uninstall("volumesnapshots");
    kubectl.refused("get volumesnapshots", "NotFound");
}

#[test]
fn a_suspended_sandbox_loses_its_pod() {
    let api = ApiServer::start();
    api.enable(Controller::HEALTHY);
    api.create(json!({
        "apiVersion": "agents.x-k8s.io/v1beta1", "kind": "Sandbox", "metadata": {"name": "box"},
        "spec": {"podTemplate": {"spec": {"containers": [{"name": "main", "image": "first"}]}}},
    }));
    let kubectl = Kubectl(api.admin());
    kubectl.run("wait --for=condition=Ready sandbox/box --timeout=60s");
    let suspend = r#"patch sandbox box -p {"spec":{"operatingMode":"Suspended"}}"#;
    kubectl.refused(suspend, "strategic");
    kubectl.run(&format!("{suspend} --type=merge"));
    assert_eq!(api.get("pods", "box"), None);
}
