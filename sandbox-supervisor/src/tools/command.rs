//! `run_command`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use nix::unistd::{Pid, getpgid};
use outrigger_process::{Capture, Child, Command, TerminalSize};
use outrigger_workspace::{Links, PathError, Root};
use serde::Deserialize;
use tokio::io::AsyncWriteExt;

use super::{Call, Outcome, ToolError, Tools, Watch, timeout};

#[derive(Default, Deserialize)]
pub struct RunCommand {
    pub command: String,
    pub cwd: Option<String>,
    #[serde(default)]
    pub env: BTreeMap<String, String>,
    pub stdin: Option<String>,
    pub timeout_seconds: Option<f64>,
    /// Both streams then come as stdout.
    #[serde(skip)]
    pub on_terminal: bool,
    /// Of its background jobs, only those that left its process group live on.
    #[serde(skip)]
    pub ends_its_group: bool,
}

impl Tools {
    /// Returns when the shell exits. Jobs that it put in the background live on.
    pub async fn run_command(&self, call: &Call, params: RunCommand) -> Result<Outcome, ToolError> {
        let RunCommand { command, cwd, env, stdin, timeout_seconds, .. } = params;
        let timeout = timeout(timeout_seconds, self.limits.command_timeout)?;
        let mut command = call.prepare(Command::shell(&command)).envs(env).stdin(stdin.is_some());
        command = command.tty(params.on_terminal.then(TerminalSize::default));
        if let Some(cwd) = cwd {
            let find = move |_: &_, root: &Root| {
                directory(root, cwd.as_ref()).map_err(|error| ToolError::at(&cwd, error))
            };
            command = command.cwd(self.with_root(call, find).await?);
        }
        let _slot = self.slot()?;
        let watch = Watch::start(call, timeout).await;
        let mut run = command.run().await?;
        let (input, child) = (run.stdin.take(), run.child.clone());
        let feed = async {
            if let Some(mut input) = input {
                // A command need not read its input.
                let _ = input.write_all(stdin.unwrap_or_default().as_bytes()).await;
                input.close().await;
            }
            std::future::pending().await
        };
        let outcome = tokio::select! {
            outcome = watch.follow(run, Capture::new(self.limits.output_bytes)) => outcome,
            never = feed => never,
        };
        if params.ends_its_group {
            end_group(&child).await;
        }
        Ok(outcome)
    }
}

async fn end_group(child: &Child) {
    let pid = |pid: u32| Pid::from_raw(pid as i32);
    let mut others = child.tree();
    others.retain(|other| getpgid(Some(pid(*other))) != Ok(pid(child.pid())));
    child.end_except(&others).await;
}

fn directory(root: &Root, path: &Path) -> Result<PathBuf, PathError> {
    let place = root.locate(path, Links::Inside)?;
    place.dir.dir(&place.name)?;
    Ok(root.path().join(place.path))
}
