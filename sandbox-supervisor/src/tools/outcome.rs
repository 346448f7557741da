//! How a command or a piece of Python ends, and what ends it early.

use std::time::Duration;

use outrigger_process::{Capture, Captured, Event, Exit, Run, Status};
use outrigger_workspace::OverCap;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::Call;
use crate::workspace::Growth;

/// What ran, and how it ended.
pub struct Outcome {
    pub output: Captured,
    /// `None` if we ended it: what it did about that is no result.
    pub status: Option<Status>,
    pub stop: Option<Stop>,
    pub duration: Duration,
}

/// Why a call was ended early. Going over the cap fails it even if it had finished.
#[derive(Debug, Clone, Copy)]
pub enum Stop {
    TimedOut(Duration),
    Cancelled,
    OverCap(OverCap),
}

/// The limits on one call, from its start.
pub struct Watch {
    started: Instant,
    timeout: Duration,
    cancel: CancellationToken,
    growth: Growth,
}

impl Watch {
    pub async fn start(call: &Call, timeout: Duration) -> Self {
        let growth = call.workspace.growth().await;
        Self { started: Instant::now(), timeout, cancel: call.cancel.clone(), growth }
    }

    /// Runs `work` until it is done or the call must stop.
    pub async fn limit<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Stop> {
        tokio::select! {
            biased;
            () = self.cancel.cancelled() => Err(Stop::Cancelled),
            over = self.growth.exceeded() => Err(Stop::OverCap(over)),
            () = sleep_until(self.started + self.timeout) => Err(Stop::TimedOut(self.timeout)),
            done = work => Ok(done),
        }
    }

    /// Follows a child to its end, and ends its whole tree if the call must stop.
    pub async fn follow(mut self, mut run: Run, mut capture: Capture) -> Outcome {
        let end = self.limit(collect(&mut run, &mut capture)).await;
        if end.is_err() {
            end_tree(&mut run, &mut capture).await;
        }
        self.finish(capture, end.map(|exit| exit.status)).await
    }

    pub async fn finish(mut self, capture: Capture, end: Result<Status, Stop>) -> Outcome {
        let duration = self.started.elapsed();
        let over = self.growth.finish().await.map(Stop::OverCap);
        Outcome { output: capture.finish(), status: end.ok(), stop: over.or(end.err()), duration }
    }
}

/// Takes output until the child has ended. Cancel-safe.
pub async fn collect(run: &mut Run, capture: &mut Capture) -> Exit {
    loop {
        match run.next().await {
            Event::Output(stream, bytes) => capture.push(stream, &bytes),
            Event::Exit(exit) => return exit,
        }
    }
}

/// Ends a child and all that it started, and keeps their last words.
pub async fn end_tree(run: &mut Run, capture: &mut Capture) {
    let child = run.child.clone();
    tokio::join!(child.end(), collect(run, capture));
}
