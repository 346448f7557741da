//! The built-in tools as typed functions, whatever protocol calls them.

mod command;
mod edit;
mod error;
mod list;
mod outcome;
mod read;
mod write;

use std::sync::Arc;
use std::time::Duration;

use outrigger_process::Command;
use outrigger_workspace::Root;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio_util::sync::CancellationToken;

pub use self::command::RunCommand;
pub use self::edit::Edited;
pub use self::error::ToolError;
pub use self::list::Listing;
pub use self::outcome::{Outcome, Stop, Watch, collect, end_tree};
pub use self::read::{Content, Encoding};
pub use self::write::{CreateFile, Written};
use crate::environment::Environment;
use crate::python::{Python, PythonExec, PythonOutcome};
use crate::settings::Limits;
use crate::workspace::Workspace;

/// The six tools. Activity and audit records are the caller's business.
pub struct Tools {
    pub limits: Limits,
    pub python: Python,
    slots: Semaphore,
}

/// Where and how one call runs.
#[derive(Clone)]
pub struct Call {
    pub workspace: Arc<Workspace>,
    /// The whole environment of what the call starts.
    pub env: Arc<Environment>,
    /// Ends the call early. Unlike dropping it, that gives a result and can keep a session.
    pub cancel: CancellationToken,
}

impl Call {
    /// `command`, in the workspace and with the call's environment.
    pub fn prepare(&self, command: Command) -> Command {
        command.cwd(self.workspace.path()).env_clear().envs(&*self.env)
    }
}

impl Tools {
    pub fn new(python: Python, limits: Limits) -> Self {
        Self { limits, python, slots: Semaphore::new(limits.concurrent_calls) }
    }

    pub async fn python_exec(
        &self,
        call: &Call,
        params: PythonExec,
    ) -> Result<PythonOutcome, ToolError> {
        let _slot = self.slot()?;
        let timeout = timeout(params.timeout_seconds, self.limits.python_timeout)?;
        let watch = Watch::start(call, timeout.min(self.limits.python_max_timeout)).await;
        self.python.run(call, params, watch).await
    }

    fn slot(&self) -> Result<SemaphorePermit<'_>, ToolError> {
        self.slots.try_acquire().map_err(|_| ToolError::Busy(self.limits.concurrent_calls))
    }

    /// Runs a file tool.
    async fn with_root<T: Send + 'static>(
        &self,
        call: &Call,
        tool: impl FnOnce(&Workspace, &Root) -> Result<T, ToolError> + Send + 'static,
    ) -> Result<T, ToolError> {
        let _slot = self.slot()?;
        call.workspace.with_root(tool).await.map_err(|error| ToolError::at(".", error))?
    }
}

fn timeout(seconds: Option<f64>, default: Duration) -> Result<Duration, ToolError> {
    /// As good as never, and safe to add to the time.
    const LONGEST: f64 = 1e9;
    match seconds {
        None => Ok(default),
        Some(seconds) if seconds > 0.0 => Ok(Duration::from_secs_f64(seconds.min(LONGEST))),
        Some(_) => {
            Err(ToolError::Invalid("timeout_seconds must be above 0; or leave it out".into()))
        }
    }
}
