//! Where commands run.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use outrigger_process::{Exit, SpawnError, Status, Stream};
use outrigger_service::http::ApiError;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

/// A place that runs jobs.
pub trait Backend: Send + Sync + 'static {
    /// Starts a job. An error means that nothing ran, and becomes the HTTP status. Once the
    /// command may have started, every failure belongs in the [`Outcome`]. The future is dropped
    /// if the client gives up first.
    fn start(&self, job: Job, io: Io) -> BoxFuture<'_, Result<Running, ApiError>>;
}

/// Drives a started job, its timeout included. It resolves after the last output is sent.
pub type Running = BoxFuture<'static, Outcome>;

/// What to run. This is also part of the worker protocol.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    /// The command.
    pub program: Program,
    /// Its directory, relative to the backend's own.
    pub cwd: Option<String>,
    /// Variables to add to the backend's environment.
    pub env: BTreeMap<String, String>,
    /// Whether any input may come.
    pub stdin: bool,
    /// Whether it gets a terminal.
    pub tty: bool,
    /// When to end it.
    pub timeout: Option<Duration>,
}

impl Job {
    /// Makes `cwd` relative to `dir`.
    pub fn within(mut self, dir: &Path) -> Self {
        let cwd = self.cwd.map_or_else(|| dir.to_owned(), |cwd| dir.join(cwd));
        self.cwd = Some(cwd.to_string_lossy().into_owned());
        self
    }
}

/// A command.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a string or an array of strings")]
pub enum Program {
    /// A script for `sh -c`.
    Shell(String),
    /// A program and its arguments.
    Argv(Vec<String>),
}

impl Program {
    /// The arguments that run it.
    pub fn into_argv(self) -> Vec<String> {
        match self {
            Self::Shell(script) => outrigger_process::Command::shell_argv(&script),
            Self::Argv(argv) => argv,
        }
    }

    /// Its first characters, for a list or a log.
    pub(crate) fn excerpt(&self, length: usize) -> String {
        let words = match self {
            Self::Shell(script) => std::slice::from_ref(script),
            Self::Argv(argv) => argv,
        };
        words
            .iter()
            .flat_map(|word| [" ", word])
            .flat_map(str::chars)
            .skip(1)
            .take(length)
            .collect()
    }
}

/// The backend's ends of a job's streams.
pub struct Io {
    /// Takes the output. It is slow when the client is.
    pub output: mpsc::Sender<(Stream, Bytes)>,
    /// Gives the input, and closes at its end.
    pub stdin: mpsc::Receiver<Bytes>,
    /// Fires when the job's whole tree must end.
    pub cancel: CancellationToken,
}

/// The other ends of an [`Io`].
pub struct Remote {
    /// Gives the output.
    pub output: mpsc::Receiver<(Stream, Bytes)>,
    /// Takes the input. Dropping it ends the input.
    pub stdin: mpsc::Sender<Bytes>,
    /// Ends the job.
    pub cancel: CancellationToken,
}

impl Io {
    /// Connected ends that hold one message each way.
    pub fn pair() -> (Self, Remote) {
        let ((output, from_job), (to_job, stdin)) = (mpsc::channel(1), mpsc::channel(1));
        let cancel = CancellationToken::new();
        let remote = Remote { output: from_job, stdin: to_job, cancel: cancel.clone() };
        (Self { output, stdin, cancel }, remote)
    }
}

/// How a job ended. This is also part of the worker protocol.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    /// The exit code, 128+n for a signal, or -1 when there is none to trust.
    pub exit: i32,
    /// The signal that killed it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signal: Option<i32>,
    /// Its timeout ended it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub timed_out: bool,
    /// It was ended on request.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub cancelled: bool,
    /// Why it did not start, or did not run to its own end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

impl Outcome {
    /// A command that exited by itself.
    pub fn exited(exit: i32) -> Self {
        Self { exit, signal: None, timed_out: false, cancelled: false, error: None }
    }

    /// A command whose end nobody saw, or that we had to stop.
    pub fn failed(error: impl Into<String>) -> Self {
        Self { error: Some(error.into()), ..Self::exited(-1) }
    }
}

impl From<Exit> for Outcome {
    fn from(Exit { status, timed_out, cancelled }: Exit) -> Self {
        match status {
            _ if timed_out => {
                let error = "the command timed out; raise timeout_seconds to give it longer";
                Self { timed_out, ..Self::failed(error) }
            }
            Status::Unknown => Self::failed(format!("the command ended with {status}")),
            // A command that answers our SIGTERM with 0 has still not done its work.
            Status::Code(0) if cancelled => Self { cancelled, ..Self::exited(-1) },
            Status::Code(code) => Self { cancelled, ..Self::exited(code) },
            Status::Signal(signal) => {
                Self { cancelled, signal: Some(signal), ..Self::exited(status.code()) }
            }
        }
    }
}

impl From<SpawnError> for Outcome {
    fn from(error: SpawnError) -> Self {
        // The message holds the client's own path, which can be megabytes long.
        let message: String = error.to_string().chars().take(4096).collect();
        Self { exit: error.code(), ..Self::failed(message) }
    }
}
