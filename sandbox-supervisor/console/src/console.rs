//! The pod's console: finds or opens the terminal for a visitor, and ends it.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use outrigger_service::Service;
use outrigger_service::http::ApiError;
use outrigger_service::metrics::{Counter, Gauge};
use tokio::sync::Mutex;
use tokio_util::task::TaskTracker;

use crate::terminal::{self, Attachment, Handle, Visit};
use crate::{Settings, route};

/// Time for the shell's tree to be killed and for clients to be told.
const END_TIMEOUT: Duration = Duration::from_secs(2);

/// Any value. It is dropped when the connection ends.
pub type Guard = Box<dyn Send + Sync>;

/// What the console needs from the binary around it.
pub struct Host {
    /// Where the shell starts.
    pub workspace: PathBuf,
    /// Holds `console/`, the default folder for recordings.
    pub cache: PathBuf,
    /// The shell's environment.
    pub env: Vec<(OsString, OsString)>,
    /// Called once for each connection that has a good token.
    pub admit: Box<dyn Fn() -> Result<Guard, ApiError> + Send + Sync>,
}

/// The staff console. Clones share it.
#[derive(Clone)]
pub struct Console(Arc<Shared>);

pub(crate) struct Shared {
    pub settings: Settings,
    pub host: Host,
    pub service: Service,
    pub tasks: TaskTracker,
    pub connections: Gauge,
    pub refusals: Counter,
    /// Held while a terminal opens, so that two visitors get the same one.
    terminal: Mutex<Option<Handle>>,
}

impl Console {
    /// Starts nothing and writes nothing until someone connects.
    pub fn new(service: &Service, settings: &Settings, host: Host) -> Self {
        let (metrics, tasks) = (&service.metrics, TaskTracker::new());
        // A closed tracker still takes tasks, and can be waited on at any time.
        tasks.close();
        Self(Arc::new(Shared {
            settings: settings.clone(),
            host,
            service: service.clone(),
            tasks,
            connections: metrics.add("console_connections", "Open consoles", Gauge::default()),
            refusals: metrics.add("console_refusals", "Refused console tokens", Counter::default()),
            terminal: Mutex::default(),
        }))
    }

    /// `GET /console`. It checks its own tokens: keep it out from behind the API token.
    pub fn router(&self) -> Router {
        route::router(self.0.clone())
    }

    /// Ends the terminal, if there is one, and waits for its last records. A later visitor would
    /// open a new one. SIGTERM starts this by itself.
    pub async fn end(&self) {
        let end = async {
            if let Some(terminal) = self.0.terminal.lock().await.take() {
                terminal.stop();
            }
            self.0.tasks.wait().await;
        };
        let _ = tokio::time::timeout(END_TIMEOUT, end).await;
    }
}

impl Shared {
    pub async fn attach(self: &Arc<Self>, visit: Visit) -> Result<Attachment, ApiError> {
        let mut current = self.terminal.lock().await;
        let wanted = visit.options.terminal.as_ref();
        if let Some(terminal) = &*current
            && wanted.is_none_or(|id| *id == terminal.id)
            && let Some(answer) = terminal.attach(visit.clone()).await
        {
            return answer;
        }
        if wanted.is_some() {
            return Err(ApiError::new(StatusCode::GONE, "that terminal has ended"));
        }
        if visit.options.watch {
            return Err(ApiError::new(StatusCode::CONFLICT, "there is no terminal to watch"));
        }
        let attachment = terminal::open(self.clone(), visit).await?;
        *current = Some(attachment.terminal.clone());
        Ok(attachment)
    }
}
