//! One run: its identity, its input, and the pump from the backend to its journal.

use std::sync::OnceLock;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use outrigger_process::Stream;
use serde::Serialize;
use tokio::sync::{Mutex, mpsc, watch};
use tokio_util::sync::CancellationToken;

use crate::journal::Journal;
use crate::{Outcome, Record, Remote, Request, Running};

const EXCERPT_CHARS: usize = 512;
/// After this a tree that was told to end is dead, and what it wrote last fits in the journal.
const TIME_TO_END: Duration = Duration::from_millis(1500);

pub(crate) struct Run {
    pub id: String,
    pub key: Option<String>,
    pub sha256: String,
    pub excerpt: String,
    pub detached: bool,
    pub admitted: Instant,
    started_at: SystemTime,
    pub journal: watch::Sender<Journal>,
    pub cancel: CancellationToken,
    /// Why we ended it, when no client asked for that.
    pub stopped_because: OnceLock<&'static str>,
    /// `None` once the input has ended. The lock keeps writers in order.
    pub stdin: Mutex<Option<mpsc::Sender<Bytes>>>,
}

/// A run as `GET /exec` lists it.
#[derive(Serialize)]
pub(crate) struct Listing<'a> {
    id: &'a str,
    command: &'a str,
    started_at: String,
    detached: bool,
    running: bool,
    #[serde(flatten)]
    record: Option<Record>,
}

impl Run {
    pub fn new(request: &Request, key: Option<String>, sha256: String, remote: &Remote) -> Self {
        if !request.stdin.is_empty() {
            // The channel is new, so it has room.
            let _ = remote.stdin.try_send(request.stdin.clone());
        }
        Self {
            id: outrigger_service::random_hex(12),
            key,
            sha256,
            excerpt: request.job.program.excerpt(EXCERPT_CHARS),
            detached: request.detach,
            admitted: Instant::now(),
            started_at: SystemTime::now(),
            journal: watch::Sender::new(Journal::new()),
            cancel: remote.cancel.clone(),
            stopped_because: OnceLock::new(),
            stdin: Mutex::new(request.keep_stdin_open.then(|| remote.stdin.clone())),
        }
    }

    pub fn listing(&self) -> Listing<'_> {
        let record = self.journal.borrow().record.clone();
        Listing {
            id: &self.id,
            command: &self.excerpt,
            started_at: humantime::format_rfc3339_millis(self.started_at).to_string(),
            detached: self.detached,
            running: record.is_none(),
            record,
        }
    }

    pub async fn ended(&self) {
        let _ = self.journal.subscribe().wait_for(|journal| journal.record.is_some()).await;
    }

    /// Moves the job's output into the journal at its owner's pace, until the job ends.
    pub async fn pump(
        &self,
        running: Running,
        mut output: mpsc::Receiver<(Stream, Bytes)>,
        timeout: Option<Duration>,
    ) -> Outcome {
        let copy = async {
            let mut journal = self.journal.subscribe();
            while let Some((stream, bytes)) = output.recv().await {
                let _ = journal.wait_for(Journal::has_room).await;
                self.journal.send_modify(|journal| journal.push(stream, bytes));
                // Readers that can keep up get their turn before the journal rolls over.
                tokio::task::yield_now().await;
            }
        };
        // A stalled owner must not keep a command that was ended in its slot.
        let unpace = async {
            let _ = tokio::time::timeout(timeout.unwrap_or(Duration::MAX), self.cancel.cancelled())
                .await;
            tokio::time::sleep(TIME_TO_END).await;
            self.journal.send_modify(Journal::stop_pacing);
            std::future::pending().await
        };
        tokio::select! {
            (outcome, ()) = async { tokio::join!(running, copy) } => outcome,
            never = unpace => never,
        }
    }
}
