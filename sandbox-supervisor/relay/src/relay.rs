//! What the supervisor sees of the relay.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures_util::future::join_all;
use outrigger_service::http::ApiError;
use outrigger_service::{Fatal, Service};
use serde::Serialize;
use serde_json::Value;
use tokio::io::DuplexStream;

use crate::record::Recorder;
use crate::registry::Registry;
use crate::server::Server;
use crate::warm::Warm;
use crate::wire::{Call, Era, Fault, Json, Object, protocol};
use crate::{Definition, Settings, front};

/// Held for as long as a call runs.
pub type Guard = Box<dyn Send + Sync>;

/// What the relay needs from the process that it runs in.
pub struct Host {
    /// The servers' working directory, and `${workspaceFolder}`.
    pub workspace: PathBuf,
    /// Catalogues are kept in a folder below this one.
    pub cache: PathBuf,
    /// A server's whole environment, before its own `env`.
    pub env: Vec<(OsString, OsString)>,
    /// Starts the server of the built-in tools and returns the pipe to it. All clients share it.
    pub builtin: Box<dyn Fn() -> DuplexStream + Send + Sync>,
    /// Asked before each request that counts as activity.
    pub admit: Box<dyn Fn() -> Result<Guard, ApiError> + Send + Sync>,
}

/// What every part of the relay has.
pub(crate) struct Shared {
    pub host: Host,
    pub settings: Settings,
    pub recorder: Arc<Recorder>,
}

/// Why a server that was defined inside a request gave no result.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// The server sent a JSON-RPC error, did not start, or ended during the call.
    #[error("{message}")]
    Failed {
        /// The JSON-RPC error code.
        code: i64,
        /// The server's message, or else its name, exit status and last words.
        message: String,
    },
    /// The call was cancelled after this long.
    #[error("the MCP tool did not finish within {0:?}")]
    TimedOut(Duration),
    /// This many other servers are in the middle of calls.
    #[error("{0} MCP servers are busy, which is the limit (MCP_MAX_WARM_SERVERS)")]
    Busy(usize),
}

impl From<Fault> for CallError {
    fn from(fault: Fault) -> Self {
        Self::Failed { code: fault.code(), message: fault.message() }
    }
}

/// What every configured server offers.
#[derive(Serialize)]
pub struct Discovery {
    version: u32,
    servers: BTreeMap<Arc<str>, Discovered>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Discovered {
    Found {
        protocol_version: String,
        server_info: Object,
        capabilities: Object,
        tools: Vec<Object>,
    },
    Failed {
        error: String,
    },
}

impl Discovery {
    /// Whether every server answered.
    pub fn is_complete(&self) -> bool {
        self.servers.values().all(|server| matches!(server, Discovered::Found { .. }))
    }
}

/// The hosted MCP servers. Clones share them.
#[derive(Clone)]
pub struct Relay {
    shared: Arc<Shared>,
    registry: Arc<Registry>,
    warm: Arc<Warm>,
}

impl Relay {
    /// Reads `MCP_CONFIG` and follows it from now on. No server starts until it is needed.
    pub fn start(service: &Service, settings: &Settings, host: Host) -> Result<Self, Fatal> {
        let recorder = Arc::new(Recorder::new(service));
        let shared = Arc::new(Shared { host, settings: settings.clone(), recorder });
        let registry = Arc::new(Registry::new(shared.clone()));
        if let Some(path) = &settings.config {
            registry.follow(path)?;
        }
        Ok(Self { warm: Arc::new(Warm::new(shared.clone())), shared, registry })
    }

    /// `/mcp`, `/mcp/<name>` and `/servers`, with no check of a token. Call it once.
    pub fn router(&self) -> Router {
        front::router(self.shared.clone(), self.registry.clone())
    }

    /// Starts every configured server, asks for its catalogue, and saves that.
    pub async fn discover(&self) -> Discovery {
        let ask = |server: Arc<Server>| async move {
            let discovered = match server.refresh().await {
                Ok(catalogue) => Discovered::Found {
                    protocol_version: catalogue.identity.version.clone(),
                    server_info: catalogue.identity.info.clone(),
                    capabilities: catalogue.identity.capabilities.clone(),
                    tools: server.offered(&catalogue).map(|tool| tool.listing.clone()).collect(),
                },
                Err(fault) => Discovered::Failed { error: fault.message() },
            };
            (server.name.clone(), discovered)
        };
        let servers = join_all(self.registry.servers().into_iter().map(ask)).await;
        Discovery { version: 1, servers: servers.into_iter().collect() }
    }

    /// Ends every server's tree. Sessions stay, and the next call starts its server again.
    pub async fn end_servers(&self) {
        tokio::join!(self.registry.end_servers(), self.warm.end_servers());
    }

    /// Fails the calls in flight, closes the streams, and waits until every server's tree is gone.
    pub async fn stop(&self) {
        tokio::join!(self.registry.stop(), self.warm.stop());
    }

    /// The tools of a server that a request defines, as it lists them. It stays warm, and the list
    /// is remembered until it changes, so this is cheap to call again. Leaves no audit record.
    pub async fn list_tools(
        &self,
        name: &str,
        definition: &Definition,
    ) -> Result<Vec<Value>, CallError> {
        let lease = self.warm.lease(name, definition)?;
        lease.server.connect(Era::Legacy).await?;
        let catalogue = lease.server.catalogue(Era::Legacy).await?;
        Ok(catalogue
            .tools
            .iter()
            .filter_map(|tool| Json::from(tool.listing.clone()).decode())
            .collect())
    }

    /// Calls a tool of a server that a request defines, and returns the MCP result as it is.
    ///
    /// `timeout` does not cover the server's start. Dropping the future cancels the call. It
    /// leaves an audit record, and does not go through [`Host::admit`].
    pub async fn call_tool(
        &self,
        name: &str,
        definition: &Definition,
        tool: &str,
        arguments: Value,
        timeout: Duration,
    ) -> Result<Value, CallError> {
        let lease = self.warm.lease(name, definition)?;
        let call = Call::new(
            "tools/call",
            Object::default().with("name", tool).with("arguments", arguments),
        );
        let mut record = self.shared.recorder.begin(&call);
        record.routed(&lease.server.name, &call);
        let exchange = async {
            let connection = lease.server.connect(Era::Legacy).await?;
            lease.server.send(&connection, connection.as_own(call), None).await
        };
        let outcome = match exchange.await {
            Ok(mut exchange) => tokio::time::timeout(timeout, exchange.reply())
                .await
                .map_err(|_| CallError::TimedOut(timeout))?,
            Err(fault) => Err(fault),
        };
        record.end(&outcome);
        let result = outcome?;
        if protocol::requires_input(&result) {
            return Err(Fault::of_server(name, "asked for input, which this API can't give").into());
        }
        Json::from(result)
            .decode()
            .ok_or_else(|| Fault::of_server(name, "sent a result that can't be read").into())
    }
}
