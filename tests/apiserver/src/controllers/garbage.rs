//! The garbage collector.

use serde_json::{Value, json};

use crate::fields::{has_finalizer, is_terminating, owners, set_finalizer, uid};
use crate::store::{FOREGROUND, ORPHAN, Store};

pub(super) fn collect(store: &mut Store) {
    for (key, owner) in store.find(|_, object| is_terminating(object)) {
        let names_it = |reference: &Value| reference["uid"] == uid(&owner);
        let dependents = store.find(|_, object| owners(object).iter().any(names_it));
        if has_finalizer(&owner, ORPHAN) {
            for (key, dependent) in &dependents {
                let others: Value =
                    owners(dependent).iter().filter(|owner| !names_it(owner)).cloned().collect();
                store.edit(key, |object| object["metadata"]["ownerReferences"] = others);
            }
            store.edit(&key, |object| set_finalizer(object, ORPHAN, false));
        }
        let mut references = dependents.iter().flat_map(|(_, dependent)| owners(dependent));
        if !references.any(|owner| names_it(owner) && owner["blockOwnerDeletion"] == true) {
            store.edit(&key, |object| set_finalizer(object, FOREGROUND, false));
        }
    }
    for (key, object) in store.find(|_, it| !owners(it).is_empty() && !is_terminating(it)) {
        let left = store.find(|_, it| owners(&object).iter().any(|owner| owner["uid"] == uid(it)));
        if left.iter().all(|(_, owner)| is_terminating(owner) && has_finalizer(owner, FOREGROUND)) {
            let policy = if left.is_empty() { "Background" } else { "Foreground" };
            let _ = store.delete(&key, &json!({"propagationPolicy": policy}));
        }
    }
}
