//! One drain under one deadline.

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// The end of the grace period that is kept for ending work and telling its clients.
const CLOSING_TIME: Duration = Duration::from_secs(3);
/// Even a grace period of 0 leaves this long to kill children and send last records.
const MIN_CLOSING_TIME: Duration = Duration::from_millis(500);

/// The stages of stopping after SIGTERM or SIGINT. Clones share them.
#[derive(Clone)]
pub struct Shutdown {
    begun: CancellationToken,
    closing: CancellationToken,
    grace: Duration,
}

impl Shutdown {
    pub(crate) fn new(grace: Duration) -> Self {
        Self { begun: CancellationToken::new(), closing: CancellationToken::new(), grace }
    }

    /// Resolves at the first signal: take no new work, and let running work finish.
    pub async fn begun(&self) {
        self.begun.cancelled().await;
    }

    /// Whether a signal has come.
    pub fn has_begun(&self) -> bool {
        self.begun.is_cancelled()
    }

    /// Resolves shortly before the grace period ends: end what still runs.
    pub async fn closing(&self) {
        self.closing.cancelled().await;
    }

    /// `SHUTDOWN_GRACE_SECONDS`.
    pub fn grace(&self) -> Duration {
        self.grace
    }

    /// Installs the handlers now. The future drives the stages, and resolves when the process must
    /// end whatever it is doing.
    pub(crate) fn forced_exit(&self) -> io::Result<impl Future<Output = ExitCode>> {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut next_signal = async move || {
            tokio::select! {
                _ = terminate.recv() => libc::SIGTERM,
                _ = interrupt.recv() => libc::SIGINT,
            }
        };
        Ok(async move {
            let signal = next_signal().await;
            tracing::info!(signal, grace_seconds = self.grace.as_secs_f64(), "draining");
            self.begun.cancel();
            tokio::select! {
                () = self.wait_out_grace() => {
                    tracing::error!("work was still running at the end of SHUTDOWN_GRACE_SECONDS");
                    ExitCode::FAILURE
                }
                signal = next_signal() => {
                    tracing::warn!(signal, "second signal; exiting now");
                    ExitCode::from(128 + signal as u8)
                }
            }
        })
    }

    async fn wait_out_grace(&self) {
        let closing_time = (self.grace / 2).clamp(MIN_CLOSING_TIME, CLOSING_TIME);
        tokio::time::sleep(self.grace.saturating_sub(closing_time)).await;
        self.closing.cancel();
        tokio::time::sleep(closing_time).await;
    }
}
