//! Small stand-ins for a cluster's controllers. They settle within the write that wakes them.

mod garbage;
mod pods;
mod volumes;
mod workloads;

use std::collections::BTreeSet;

pub use pods::ready_pod;

use crate::store::Store;

/// A controller that a test can switch on or off. Only [`Controller::Garbage`] starts on.
///
/// PVC protection is always on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Controller {
    /// Deletes what has lost its owners, and carries out foreground and orphan deletion.
    Garbage,
    /// Makes a Deployment's ReplicaSet and pods, and a Sandbox's pod, and reports their status.
    Workloads,
    /// Binds claims, and makes each pod ready whose claims exist and are not being deleted.
    StartPods,
    /// Ends terminating pods. Without it, a deleted pod that is on a node stays terminating.
    StopPods,
    /// Makes each VolumeSnapshot ready whose claim exists and is not being deleted.
    Snapshots,
    /// Gives each VolumeSnapshot that is not ready an error. It wins over `Snapshots`.
    FailSnapshots,
}

impl Controller {
    /// A cluster in which everything works.
    pub const HEALTHY: &[Self] =
        &[Self::Garbage, Self::Workloads, Self::StartPods, Self::StopPods, Self::Snapshots];
}

/// Runs the controllers until they have nothing left to do.
pub(crate) fn settle(store: &mut Store, enabled: &BTreeSet<Controller>) {
    let failing = enabled.contains(&Controller::FailSnapshots);
    for _ in 0..100 {
        let before = store.revision();
        for controller in enabled {
            match controller {
                Controller::Garbage => garbage::collect(store),
                Controller::Workloads => workloads::reconcile(store),
                Controller::StartPods => {
                    volumes::bind(store);
                    pods::start(store);
                }
                Controller::StopPods => pods::stop(store),
                Controller::Snapshots | Controller::FailSnapshots => {
                    volumes::snapshot(store, failing);
                }
            }
        }
        volumes::release(store);
        if store.revision() == before {
            return;
        }
    }
    panic!("the controllers do not settle");
}
