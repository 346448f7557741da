//! Deployments, ReplicaSets and Sandboxes.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use serde_json::{Value, json};

use super::pods::is_ready;
use crate::fields::{self, is_terminating, owners, uid};
use crate::kinds::{DEPLOYMENTS, Kind, PODS, REPLICA_SETS, SANDBOXES};
use crate::patch::merge;
use crate::store::{Key, Store, suffix};

pub(super) fn reconcile(store: &mut Store) {
    for (key, object) in store.find(|_, object| !is_terminating(object)) {
        let status = match key.kind {
            kind if kind == DEPLOYMENTS => deployment(store, &key, &object),
            kind if kind == REPLICA_SETS => replica_set(store, &key, &object),
            kind if kind == SANDBOXES => sandbox(store, &key, &object),
            _ => continue,
        };
        store.edit(&key, |object| merge(object, &json!({"status": status})));
    }
}

fn deployment(store: &mut Store, key: &Key, deployment: &Value) -> Value {
    let spec = &deployment["spec"];
    let hash = template_hash(&spec["template"]);
    let current = Key::new(REPLICA_SETS, &key.namespace, &format!("{}-{hash}", key.name));
    let mut old_pods = 0;
    for (key, old) in owned(store, REPLICA_SETS, deployment) {
        if key != current {
            store.edit(&key, |set| set["spec"]["replicas"] = json!(0));
            old_pods += owned(store, PODS, &old).len();
        }
    }
    if store.get(&current).is_err() {
        let mut template = spec["template"].clone();
        merge(&mut template, &json!({"metadata": {"labels": {"pod-template-hash": hash}}}));
        let set = json!({
            "metadata": {"name": current.name, "labels": template["metadata"]["labels"]},
            "spec": {"replicas": 0, "selector": spec["selector"], "template": template},
        });
        create(store, REPLICA_SETS, key, deployment, set);
    }
    if old_pods == 0 || spec["strategy"]["type"] != "Recreate" {
        store.edit(&current, |set| set["spec"]["replicas"] = spec["replicas"].clone());
    }
    let pods = store.get(&current).map(|set| live_pods(store, &set)).unwrap_or_default();
    let mut status = counts(deployment, &pods);
    let ready = status["readyReplicas"].as_u64().unwrap_or(0);
    let available = Some(ready) >= spec["replicas"].as_u64();
    status["updatedReplicas"] = status["replicas"].clone();
    status["conditions"] = json!([{"type": "Available", "status": truth(available)}]);
    status
}

fn replica_set(store: &mut Store, key: &Key, set: &Value) -> Value {
    let wanted = set["spec"]["replicas"].as_u64().unwrap_or(1) as usize;
    let pods = live_pods(store, set);
    for (key, _) in pods.iter().skip(wanted) {
        let _ = store.delete(key, &Value::Null);
    }
    for _ in pods.len()..wanted {
        let mut pod = set["spec"]["template"].clone();
        let prefix = format!("{}-", key.name);
        merge(&mut pod, &json!({"metadata": {"name": null, "generateName": prefix}}));
        create(store, PODS, key, set, pod);
    }
    let mut status = counts(set, &pods);
    status["replicas"] = json!(pods.len());
    status
}

fn sandbox(store: &mut Store, key: &Key, sandbox: &Value) -> Value {
    let suspended = sandbox["spec"]["operatingMode"] == "Suspended";
    let pod_key = Key::new(PODS, &key.namespace, &key.name);
    let pod = store.get(&pod_key).ok();
    if suspended {
        let _ = store.delete(&pod_key, &Value::Null);
    } else if pod.is_none() {
        let mut pod = sandbox["spec"]["podTemplate"].clone();
        merge(&mut pod, &json!({"metadata": {"name": key.name}}));
        create(store, PODS, key, sandbox, pod);
    }
    let ready = pod.as_ref().is_some_and(|pod| is_ready(pod) && !is_terminating(pod));
    json!({"conditions": [
        {"type": "Ready", "status": truth(ready)},
        {"type": "Suspended", "status": truth(suspended && pod.is_none())},
    ]})
}

fn create(store: &mut Store, kind: &'static Kind, at: &Key, owner: &Value, mut object: Value) {
    object["metadata"]["ownerReferences"] = json!([{
        "apiVersion": owner["apiVersion"], "kind": owner["kind"], "name": fields::name(owner),
        "uid": uid(owner), "controller": true, "blockOwnerDeletion": true,
    }]);
    // As in a cluster, a template that is refused leaves its owner without pods.
    let _ = store.create(kind, &at.namespace, &object);
}

fn owned(store: &Store, kind: &Kind, owner: &Value) -> Vec<(Key, Arc<Value>)> {
    store.find(|key, it| key.kind == kind && owners(it).iter().any(|it| it["uid"] == uid(owner)))
}

fn live_pods(store: &Store, set: &Value) -> Vec<(Key, Arc<Value>)> {
    owned(store, PODS, set).into_iter().filter(|(_, pod)| !is_terminating(pod)).collect()
}

/// The counts in a status. The API leaves out those that are zero.
fn counts(owner: &Value, pods: &[(Key, Arc<Value>)]) -> Value {
    let count = |count: usize| (count > 0).then_some(count);
    let ready = count(pods.iter().filter(|(_, pod)| is_ready(pod)).count());
    json!({
        "observedGeneration": owner["metadata"]["generation"], "replicas": count(pods.len()),
        "readyReplicas": ready, "availableReplicas": ready,
    })
}

fn template_hash(template: &Value) -> String {
    let mut hasher = DefaultHasher::new();
    template.to_string().hash(&mut hasher);
    suffix(&mut fastrand::Rng::with_seed(hasher.finish()), 10)
}

fn truth(holds: bool) -> &'static str {
    if holds { "True" } else { "False" }
}
