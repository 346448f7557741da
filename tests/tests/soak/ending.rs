//! Deletions: none without a 42, and none that takes a file along after one.

use std::fs;
use std::sync::atomic::AtomicU64;

use fastrand::Rng;
use nix::sys::signal::Signal;
use outrigger_tests::{binary, command, http, run, wait_until};

use crate::files::{Files, Side, Writer};
use crate::load::Load;
use crate::pod::{Part, Pod};
use crate::store::Outage;
use crate::{calls, faults, plan};

/// So far the supervisor has had no idle timeout. Even a request that failed counts.
pub fn check_nothing_is_deleted(pod: &Pod) {
    let exits = pod.kubelet.exits(Part::Supervisor);
    assert!(!exits.contains(&42), "the supervisor went idle with no idle timeout: {exits:?}");
    let mut requests = pod.world.api.requests();
    requests.retain(|it| it.is_write() && it.resource != "selfsubjectaccessreviews");
    let writes: Vec<_> = requests.iter().map(ToString::to_string).collect();
    assert!(writes.is_empty(), "the cluster was changed without a 42: {writes:?}");
}

/// Lets the pod go idle with files that the store lacks, and gets in the way of the cleanup.
pub fn go_idle(pod: &Pod, load: &Load, rng: &mut Rng) {
    let (api, kubelet) = (&pod.world.api, &pod.kubelet);
    let trigger = Part::Supervisor.url("/triggers/soak");
    // The lifecycle sidecar waits, in case the supervisor goes idle before the trigger is set.
    kubelet.stop(Part::Lifecycle, Signal::SIGTERM);
    kubelet.wait_until_down(Part::Lifecycle);
    kubelet.set(Part::Supervisor, "IDLE_TIMEOUT_SECONDS", "500ms");
    kubelet.stop(Part::Supervisor, Signal::SIGTERM);
    kubelet.wait_until_down(Part::Supervisor);
    check_nothing_is_deleted(pod);
    kubelet.release(Part::Supervisor);
    wait_until("the trigger to be set", || {
        let is_set = http().put(&trigger).send().is_ok_and(|reply| reply.status().is_success());
        is_set
            && http().get(Part::Supervisor.url("/readyz")).send().is_ok_and(|it| it.status() == 200)
    });
    kubelet.release(Part::Lifecycle);
    Part::Lifecycle.wait_until_ready();

    let bring_back = pod.world.store.take_away(Outage::Gone);
    let mut last = Files::new(pod, Writer::LastWords);
    wait_until("a last file", || last.step(rng));
    http().delete(&trigger).send().unwrap();
    let steps = plan::deal_for_the_end(rng);
    let (early, late) = steps.split_at(rng.usize(..=steps.len()));
    faults::inflict(pod, early, &AtomicU64::new(0));
    bring_back();
    faults::inflict(pod, late, &AtomicU64::new(0));
    wait_until("the Deployment to be deleted", || !api.is_live("deployments", "agent"));
    let has_volume = api.is_live("persistentvolumeclaims", "agent-data");
    if has_volume {
        wait_until("a sync of the volume that was kept", calls::sync);
    }
    // The node goes away, with no time for a final push.
    kubelet.stop(Part::Sync, Signal::SIGKILL);
    wait_until("the 42", || kubelet.exits(Part::Supervisor).contains(&42));
    kubelet.check_nothing_panicked();
    println!("after the 42, the volume was {}", if has_volume { "kept" } else { "deleted" });

    let successor = pod.dir.join("tmp/successor");
    fs::create_dir(&successor).unwrap();
    let mut pull = command(binary(Part::Sync.name()));
    run(pod.world.store.configure(&mut pull, &successor).args(["once", "--direction", "pull"]));
    load.check_files(Side::Folder(&successor));
    last.check(Side::Folder(&successor));
}
