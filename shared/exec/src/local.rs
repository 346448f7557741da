//! The backend that runs jobs on this machine.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use outrigger_process::{Command, Event, Input, Run, TerminalSize};
use outrigger_service::http::ApiError;
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;

use crate::{Backend, Io, Job, Outcome, Running};

/// Runs jobs as children of this process.
pub struct Local {
    dir: PathBuf,
    env: Vec<(OsString, OsString)>,
}

impl Local {
    /// Jobs start in `dir`, with `env` beneath their own variables.
    pub fn new(dir: PathBuf, env: impl IntoIterator<Item = (OsString, OsString)>) -> Self {
        Self { dir, env: env.into_iter().collect() }
    }

    /// Starts the job when the future is first polled, and drives it to its end.
    pub fn run(&self, job: Job, io: Io) -> Running {
        let cwd: PathBuf = self.dir.join(job.cwd.unwrap_or_default()).components().collect();
        let command = Command::new(job.program.into_argv())
            .env_clear()
            .envs(self.env.iter().cloned())
            .envs(job.tty.then_some(("TERM", "xterm-256color")))
            .envs([("PWD", Path::as_os_str(&cwd))])
            .envs(job.env)
            .cwd(cwd)
            .stdin(job.stdin)
            .tty(job.tty.then(TerminalSize::default))
            .timeout(job.timeout);
        Box::pin(async move {
            match command.run().await {
                Ok(run) => drive(run, io).await,
                Err(error) => error.into(),
            }
        })
    }
}

impl Backend for Local {
    fn start(&self, job: Job, io: Io) -> BoxFuture<'_, Result<Running, ApiError>> {
        Box::pin(async { Ok(self.run(job, io)) })
    }
}

async fn drive(mut run: Run, io: Io) -> Outcome {
    let (child, input) = (run.child.clone(), run.stdin.take());
    let control = async {
        let cancel = async {
            io.cancel.cancelled().await;
            child.cancel();
        };
        tokio::join!(feed(input, io.stdin), cancel);
        std::future::pending().await
    };
    let output = async {
        loop {
            match run.next().await {
                Event::Output(stream, bytes) => drop(io.output.send((stream, bytes)).await),
                Event::Exit(exit) => return exit.into(),
            }
        }
    };
    tokio::select! {
        outcome = output => outcome,
        never = control => never,
    }
}

async fn feed(input: Option<Input>, mut stdin: mpsc::Receiver<Bytes>) {
    let Some(mut input) = input else { return };
    while let Some(bytes) = stdin.recv().await {
        if input.write_all(&bytes).await.is_err() {
            return;
        }
    }
    input.close().await;
}
