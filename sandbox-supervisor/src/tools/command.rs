//! `run_command`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use outrigger_process::{Capture, Command};
use outrigger_workspace::{Links, PathError, Root};
use serde::Deserialize;
use tokio::io::AsyncWriteExt;

use super::{Call, Outcome, ToolError, Tools, Watch, timeout};

#[derive(Deserialize)]
pub struct RunCommand {
    pub command: String,
    pub cwd: Option<String>,
    #[serde(default)]
    pub env: BTreeMap<String, String>,
    pub stdin: Option<String>,
    pub timeout_seconds: Option<f64>,
}

impl Tools {
    /// Returns when the shell exits. Jobs that it put in the background live on.
    pub async fn run_command(&self, call: &Call, params: RunCommand) -> Result<Outcome, ToolError> {
        let RunCommand { command, cwd, env, stdin, timeout_seconds } = params;
        let timeout = timeout(timeout_seconds, self.limits.command_timeout)?;
        let mut command = call.prepare(Command::shell(&command)).envs(env).stdin(stdin.is_some());
        if let Some(cwd) = cwd {
            let find = move |_: &_, root: &Root| {
                directory(root, cwd.as_ref()).map_err(|error| ToolError::at(&cwd, error))
            };
            command = command.cwd(self.with_root(call, find).await?);
        }
        let _slot = self.slot()?;
        let watch = Watch::start(call, timeout).await;
        let mut run = command.run().await?;
        let input = run.stdin.take().zip(stdin);
        let feed = async {
            if let Some((mut pipe, text)) = input {
                // A command need not read its input.
                let _ = pipe.write_all(text.as_bytes()).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            outcome = watch.follow(run, Capture::new(self.limits.output_bytes)) => Ok(outcome),
            never = feed => never,
        }
    }
}

fn directory(root: &Root, path: &Path) -> Result<PathBuf, PathError> {
    let place = root.locate(path, Links::Inside)?;
    place.dir.dir(&place.name)?;
    Ok(root.path().join(place.path))
}
