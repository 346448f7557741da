//! Claims and their snapshots.

use serde_json::{Value, json};

use crate::fields::{is_terminating, set_finalizer, text, timestamp, uid};
use crate::kinds::{CLAIMS, PODS, SNAPSHOTS};
use crate::store::{CLAIM_PROTECTION, Key, Store, claims};

/// Binds each claim, once the snapshot that it is restored from is ready.
pub(super) fn bind(store: &mut Store) {
    for (key, claim) in store.list(CLAIMS, "") {
        let restorable = claim["spec"]["dataSource"]["name"].as_str().is_none_or(|name| {
            store.get(&Key::new(SNAPSHOTS, &key.namespace, name)).is_ok_and(|it| is_ready(&it))
        });
        if restorable {
            store.edit(&key, |claim| claim["status"]["phase"] = json!("Bound"));
        }
    }
}

/// Lets a deleted claim go once no scheduled pod names it.
pub(super) fn release(store: &mut Store) {
    for (key, _) in store.find(|key, claim| key.kind == CLAIMS && is_terminating(claim)) {
        let uses = |pod: &Value| {
            pod["spec"]["nodeName"].is_string() && claims(pod).any(|name| name == key.name)
        };
        if !store.list(PODS, &key.namespace).iter().any(|(_, pod)| uses(pod)) {
            store.edit(&key, |claim| set_finalizer(claim, CLAIM_PROTECTION, false));
        }
    }
}

/// Finishes or fails each snapshot. An error is not final: a later success clears it.
pub(super) fn snapshot(store: &mut Store, failing: bool) {
    for (key, snapshot) in store.find(|key, it| key.kind == SNAPSHOTS && !is_ready(it)) {
        let source = text(&snapshot["spec"]["source"]["persistentVolumeClaimName"]);
        let error = |message: &str| json!({"readyToUse": false, "error": {"message": message}});
        let status = match store.get(&Key::new(CLAIMS, &key.namespace, source)) {
            Err(refusal) => error(&refusal.message),
            Ok(claim) if is_terminating(&claim) => error("the source claim is being deleted"),
            Ok(_) if failing => error("the storage driver failed to take the snapshot"),
            Ok(_) => json!({
                "readyToUse": true, "creationTime": timestamp(0), "restoreSize": "1Gi",
                "boundVolumeSnapshotContentName": format!("snapcontent-{}", uid(&snapshot)),
            }),
        };
        store.edit(&key, |snapshot| snapshot["status"] = status);
    }
}

fn is_ready(snapshot: &Value) -> bool {
    snapshot["status"]["readyToUse"] == true
}
