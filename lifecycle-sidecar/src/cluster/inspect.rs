//! The first step: is this 42 part of a rollout or a drain, and which objects are ours?

use outrigger_cluster::CallError;
use serde_json::Value;

use super::api::{is_terminating, items, uid};
use super::report::LAST_ERROR;
use super::{Kubernetes, Own};
use crate::decide::{Outcome, Targets};

impl Own {
    /// The object, unless it is gone or replaced.
    pub(super) async fn get(&self) -> Result<Option<Value>, CallError> {
        let found = self.object.get().await?;
        let ours = self.accepts(found.as_ref());
        Ok(found.filter(|_| ours))
    }

    pub(super) fn accepts(&self, found: Option<&Value>) -> bool {
        let uid = found.and_then(uid);
        *self.first_uid.get_or_init(|| uid.clone()) == uid
    }
}

impl Kubernetes {
    pub(super) async fn inspect(&self) -> Result<Outcome, CallError> {
        let mut targets = Targets::default();
        if let Some(workload) = &self.workload {
            let state = match workload.get().await? {
                None => Some("is gone, or has been replaced"),
                Some(found) if is_terminating(&found) => Some("is being deleted"),
                Some(found) if is_rolling_out(&found) => Some("is being rolled out or drained"),
                Some(found) => {
                    targets.workload_uid = uid(&found);
                    targets.workload_generation = found["metadata"]["generation"].as_u64();
                    None
                }
            };
            if let Some(state) = state {
                return Ok(Outcome::NotWanted(format!("{} {state}", workload.object)));
            }
        }
        if let Some(pod) = &self.pod {
            match pod.get().await {
                Ok(found) if self.see_pod(found.as_ref()).draining => {
                    return Ok(Outcome::NotWanted(format!("{} is being deleted", pod.object)));
                }
                // The start-up checks have told of it, and the file is enough to go on.
                Err(error) if error.status != Some(403) => return Err(error),
                _ => {}
            }
        }
        if let Some(found) = self.find_volume().await? {
            let mut owners = items(&found["metadata"]["ownerReferences"]);
            let owned =
                owners.any(|owner| owner["uid"].as_str() == targets.workload_uid.as_deref());
            targets.volume_uid = uid(&found);
            targets.volume_follows = owned && self.action.deletes();
            targets.volume_marked = !found["metadata"]["annotations"][LAST_ERROR].is_null();
        }
        Ok(Outcome::Found(targets))
    }

    /// The PVC. A Role need not cover one that is neither saved nor deleted.
    pub(super) async fn find_volume(&self) -> Result<Option<Value>, CallError> {
        let Some(volume) = &self.volume else { return Ok(None) };
        match volume.get().await {
            Err(error) if error.status == Some(403) && !self.needs_volume() => Ok(None),
            other => other,
        }
    }

    pub(super) fn needs_volume(&self) -> bool {
        self.deletes_volume || self.snapshots.is_some()
    }
}

/// Whether a Deployment has pods on their way out. This one may be among them.
fn is_rolling_out(workload: &Value) -> bool {
    let count = |field: &str| workload["status"][field].as_u64().unwrap_or(0);
    let observed = count("observedGeneration");
    workload["kind"] == "Deployment"
        && observed > 0
        && (workload["metadata"]["generation"].as_u64() > Some(observed)
            || count("replicas") > count("updatedReplicas")
            || count("terminatingReplicas") > 0)
}
