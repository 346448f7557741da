//! The backend of `/exec`: local commands, as activity and under the cap.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use outrigger_exec::{Backend, Io, Job, Local, Outcome, Running};
use outrigger_service::http::ApiError;
use tokio_util::sync::CancellationToken;

use crate::activity::Activity;
use crate::tools::Call;
use crate::workspace::Workspace;

pub struct Sandboxed {
    local: Local,
    workspace: Arc<Workspace>,
    activity: Activity,
    ending: CancellationToken,
}

impl Sandboxed {
    pub fn new(call: &Call, activity: Activity) -> Self {
        let local = Local::new(call.workspace.path().into(), (*call.env).clone());
        Self { local, workspace: call.workspace.clone(), activity, ending: call.cancel.clone() }
    }
}

impl Backend for Sandboxed {
    fn start(&self, job: Job, io: Io) -> BoxFuture<'_, Result<Running, ApiError>> {
        Box::pin(async move {
            let work = self.activity.admit("exec")?;
            let mut growth = self.workspace.growth().await;
            let (cancel, ending) = (io.cancel.clone(), self.ending.clone());
            let mut running = self.local.run(job, io);
            let guarded: Running = Box::pin(async move {
                let _work = work;
                let stopped_for = tokio::select! {
                    outcome = &mut running => {
                        let over = growth.finish().await;
                        return over.map_or(outcome, |over| Outcome::failed(over.to_string()));
                    }
                    over = growth.exceeded() => over.to_string(),
                    () = ending.cancelled() => "the sandbox stopped before the command ended".into(),
                };
                cancel.cancel();
                running.await;
                Outcome::failed(stopped_for)
            });
            Ok(guarded)
        })
    }
}
