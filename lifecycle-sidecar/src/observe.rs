//! Gathers the facts, and wakes when they may have changed.

mod folder;

use std::time::{Duration, SystemTime};

use nix::errno::Errno;
use nix::unistd::Pid;
use outrigger_idle::{AgentState, ExitFile};
use outrigger_service::Shutdown;
use tokio::sync::watch;

use self::folder::FolderWatch;
use crate::cluster::Seen;
use crate::decide::{Exit, Facts, Source, Time};
use crate::settings::Settings;

/// The end of another's child sends no signal, and gVisor has no pidfd.
const PROCESS_POLL: Duration = Duration::from_millis(20);

pub struct Observer {
    file: ExitFile,
    folder: FolderWatch,
    process: Option<Pid>,
    poll: Duration,
    seen: watch::Receiver<Seen>,
    keeps_claims: bool,
    shutdown: Shutdown,
    /// What was last wrong with the files, so that it is logged once.
    complaint: Option<String>,
}

impl Observer {
    pub fn new(
        settings: &Settings,
        seen: watch::Receiver<Seen>,
        keeps_claims: bool,
        shutdown: Shutdown,
    ) -> Self {
        if let Some(pid) = settings.process.filter(|pid| pid.as_raw() == 1 || *pid == Pid::this()) {
            tracing::warn!(
                "MAIN_CONTAINER_PID={pid} runs as long as the pod does, so no cleanup will begin; \
                 unset it, or give the agent's id in a shared process namespace"
            );
        }
        Self {
            file: settings.file.clone(),
            folder: FolderWatch::new(&settings.file),
            process: settings.process,
            poll: settings.poll,
            seen,
            keeps_claims,
            shutdown,
            complaint: None,
        }
    }

    pub fn facts(&mut self) -> Facts {
        // In this order, the code that is read is the last that the process wrote.
        let process_alive = self.process.is_some_and(is_alive);
        let (agent, exit) = (self.file.agent(), self.file.exit());
        let complaint = match (&exit, &agent) {
            (Err(error), _) => Some(error.to_string()),
            (_, Err(error)) => Some(format!("reading the agent's state beside it: {error}")),
            _ => None,
        };
        if let Some(why) = complaint.as_ref().filter(|_| complaint != self.complaint) {
            tracing::warn!("ignoring {}: {why}", self.file.path().display());
        }
        self.complaint = complaint;
        let seen = *self.seen.borrow_and_update();
        Facts {
            now: now(),
            agent: agent.unwrap_or(Some(AgentState::Serving)),
            file: exit.ok().flatten().map(|exit| Exit {
                code: exit.code.into(),
                at: exit.at.into(),
                source: Source::File,
            }),
            pod: seen.pod,
            process_alive,
            interrupted: seen.volume_was_terminating && !self.keeps_claims,
            stopping: self.shutdown.has_begun(),
        }
    }

    /// Resolves when the facts are worth gathering again.
    pub async fn changed(&mut self, awaiting_process: bool) {
        let poll = if awaiting_process { PROCESS_POLL.min(self.poll) } else { self.poll };
        tokio::select! {
            () = self.folder.changed() => {}
            () = tokio::time::sleep(poll) => {}
            Ok(()) = self.seen.changed() => {}
            () = self.shutdown.begun() => {}
        }
    }
}

pub fn now() -> Time {
    SystemTime::now().into()
}

/// A zombie has ended. A process that `/proc` hides has not.
fn is_alive(pid: Pid) -> bool {
    let stat = std::fs::read(format!("/proc/{pid}/stat")).unwrap_or_default();
    let after_name = stat.rsplit(|byte| *byte == b')').next().unwrap_or_default();
    !after_name.starts_with(b" Z") && nix::sys::signal::kill(pid, None) != Err(Errno::ESRCH)
}
