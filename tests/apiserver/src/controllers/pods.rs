//! The scheduler and the kubelet. No container is started.

use serde_json::{Value, json};

use crate::fields::{is_terminating, items, timestamp};
use crate::kinds::{CLAIMS, PODS};
use crate::store::{Key, Store, claims};

/// A pod that is running and ready, to pass to [`Objects::create`](crate::Objects::create).
pub fn ready_pod(name: &str, labels: &[(&str, &str)], containers: &[&str]) -> Value {
    let labels: Value = labels.iter().copied().collect();
    let containers: Value =
        containers.iter().map(|name| json!({"name": name, "image": "example"})).collect();
    let mut pod = json!({
        "apiVersion": "v1", "kind": "Pod", "metadata": {"name": name, "labels": labels},
        "spec": {"containers": containers},
    });
    run(&mut pod);
    pod
}

pub(super) fn is_ready(pod: &Value) -> bool {
    let ready = |condition: &Value| condition["type"] == "Ready" && condition["status"] == "True";
    items(&pod["status"]["conditions"]).iter().any(ready)
}

pub(super) fn start(store: &mut Store) {
    for (key, pod) in store.list(PODS, "") {
        if pod["spec"]["nodeName"].is_string() || is_terminating(&pod) {
            continue;
        }
        let obstacle = claims(&pod).find_map(|name| {
            let why = match store.get(&Key::new(CLAIMS, &key.namespace, name)) {
                Err(_) => "not found",
                Ok(claim) if is_terminating(&claim) => "is being deleted",
                Ok(claim) if claim["status"]["phase"] != "Bound" => "is not bound",
                Ok(_) => return None,
            };
            Some(format!("0/1 nodes are available: persistentvolumeclaim {name:?} {why}"))
        });
        store.edit(&key, |pod| match obstacle {
            None => run(pod),
            Some(message) => {
                pod["status"]["conditions"] = json!([{
                    "type": "PodScheduled", "status": "False",
                    "reason": "Unschedulable", "message": message,
                }]);
            }
        });
    }
}

pub(super) fn stop(store: &mut Store) {
    for (key, _) in store.find(|key, pod| key.kind == PODS && is_terminating(pod)) {
        let _ = store.delete(&key, &json!({"gracePeriodSeconds": 0}));
    }
}

fn run(pod: &mut Value) {
    let now = timestamp(0);
    let status = |container: &Value| {
        json!({
            "name": container["name"], "image": container["image"], "imageID": "",
            "containerID": format!("containerd://{:032x}", fastrand::u128(..)),
            "ready": true, "started": true, "restartCount": 0,
            "state": {"running": {"startedAt": now}}, "lastState": {},
        })
    };
    let statuses: Value = items(&pod["spec"]["containers"]).iter().map(status).collect();
    let conditions = ["PodScheduled", "Initialized", "ContainersReady", "Ready"]
        .map(|name| json!({"type": name, "status": "True", "lastTransitionTime": now}));
    pod["spec"]["nodeName"] = json!("node");
    pod["status"] = json!({
        "phase": "Running", "podIP": "127.0.0.1", "startTime": now,
        "conditions": conditions, "containerStatuses": statuses,
    });
}
