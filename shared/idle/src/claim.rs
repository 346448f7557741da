//! The sidecar's side: the claim that keeps the agent from serving.

use std::io;
use std::path::PathBuf;
use std::time::SystemTime;

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::{ExitFile, small_file};

/// A cleanup that has begun.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim<P> {
    /// The Unix time, in seconds, from which the agent may serve again. `None` is never.
    pub hold_until: Option<u64>,
    /// How far the cleanup has come. It means nothing to the agent.
    pub progress: P,
}

impl ExitFile {
    /// Where the claim is kept.
    pub fn claim_path(&self) -> PathBuf {
        self.beside("cleanup")
    }

    /// The last claim that was written.
    pub fn claim<P: DeserializeOwned>(&self) -> io::Result<Option<Claim<P>>> {
        small_file::read_json(&self.claim_path())
    }

    /// Writes the claim. It wins only if [`agent`](Self::agent), read afterwards, is not serving.
    pub fn write_claim<P: Serialize>(&self, claim: &Claim<P>) -> io::Result<()> {
        small_file::write_json(&self.claim_path(), claim)
    }

    /// Removes the claim.
    pub fn remove_claim(&self) -> io::Result<()> {
        small_file::remove(&self.claim_path())
    }

    /// Whether a claim can be written at all, which a read-only mount prevents.
    pub fn check_writable(&self) -> io::Result<()> {
        let probe = self.beside("probe");
        small_file::write(&probe, b"\n").and_then(|()| small_file::remove(&probe))
    }

    /// Whether a claim holds the agent back now.
    pub(crate) fn is_claimed(&self) -> bool {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        match self.claim::<IgnoredAny>() {
            Ok(claim) => claim.is_some_and(|claim| claim.hold_until.is_none_or(|end| now < end)),
            // A claim that can't be understood may be a newer sidecar's.
            Err(_) => self.claim_path().symlink_metadata().is_ok(),
        }
    }
}
