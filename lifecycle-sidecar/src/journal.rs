//! The claim on disk, which holds the agent back and lets a restart go on.

use outrigger_idle::{Claim, ExitFile};

use crate::decide::Progress;

pub struct Journal {
    /// `None` in a dry run, which must not hold the agent back.
    file: Option<ExitFile>,
    pub writable: bool,
}

impl Journal {
    pub fn open(file: &ExitFile, dry_run: bool) -> Self {
        let problem = if dry_run { None } else { file.check_writable().err() };
        if let Some(error) = &problem {
            tracing::warn!(
                "{} is not writable ({error}), so a cleanup can't hold a restarted agent back; \
                 mount the shared volume there, writable",
                file.folder().display()
            );
        }
        Self { file: (!dry_run).then(|| file.clone()), writable: problem.is_none() }
    }

    pub fn load(&self) -> Option<Progress> {
        let file = self.file.as_ref()?;
        let claim = file.claim().inspect_err(|error| {
            // Nobody would ever finish it, and it holds the agent back.
            tracing::warn!("discarding {}: {error}", file.claim_path().display());
            let _ = file.remove_claim();
        });
        Some(claim.ok()??.progress)
    }

    /// A failure does not end the cleanup, which looks before each step whether the agent serves.
    pub fn store(&self, claim: &Claim<Progress>) {
        let Some(file) = &self.file else { return };
        let Err(error) = file.write_claim(claim) else { return };
        if self.writable {
            tracing::warn!("writing {}: {error}", file.claim_path().display());
        }
        // On a full disk, the claim before this one must not hold the agent for ever.
        if claim.hold_until.is_some() {
            let _ = file.remove_claim();
        }
    }
}
