//! The steps that can't be undone.

use outrigger_cluster::CallError;
use serde_json::json;

use super::Kubernetes;
use super::api::{is_terminating, uid};
use crate::decide::{Outcome, Targets};
use crate::settings::Action;

impl Kubernetes {
    /// The PVC stays Terminating for as long as this pod runs, so there is nothing to wait for.
    pub(super) async fn delete_volume(&self, targets: &Targets) -> Result<Outcome, CallError> {
        // The stored step is not trusted: the agent can write to the claim's folder.
        let volume = self.volume.as_ref().filter(|_| self.deletes_volume);
        let (Some(volume), Some(volume_uid)) = (volume, &targets.volume_uid) else {
            return Ok(Outcome::Done);
        };
        if let Some(workload) = &self.workload {
            // A successor or a rollout that came during the snapshot mounts this very PVC.
            let found = workload.object.get().await?.unwrap_or_default();
            let changed = uid(&found) != targets.workload_uid
                || found["metadata"]["generation"].as_u64() != targets.workload_generation;
            // If an earlier try went through, the cleanup has to be finished all the same.
            if changed && !volume.object.get().await?.is_some_and(|found| is_terminating(&found)) {
                let why = format!("{} has been changed or replaced", workload.object);
                return Ok(Outcome::NotWanted(why));
            }
        }
        volume.object.delete(volume_uid).await.map(|()| Outcome::Done)
    }

    pub(super) async fn stop(&self, targets: &Targets) -> Result<Outcome, CallError> {
        let Some(workload) = &self.workload else { return Ok(Outcome::Done) };
        let (workload, Some(uid)) = (&workload.object, &targets.workload_uid) else {
            return Ok(Outcome::NotWanted(format!("the UID of {} is not known", workload.object)));
        };
        match self.action {
            Action::Delete | Action::DeletePod => workload.delete(uid).await?,
            Action::ScaleToZero => workload.scale_to_zero(uid).await?,
            Action::Suspend => {
                workload.patch(uid, json!({ "spec": { "operatingMode": "Suspended" } })).await?;
            }
            Action::Webhook | Action::Exit => {}
        }
        Ok(Outcome::Done)
    }
}
