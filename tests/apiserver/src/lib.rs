//! A Kubernetes API server double for ordinary `#[test]` functions.
//!
//! It serves TLS on loopback, stores objects, and enforces the Roles that `k8s-examples/` ships.
//! It hands `pods/exec` to local processes or to a container runtime.
//!
//! ```
//! use outrigger_apiserver::{ApiServer, Fault, ready_pod};
//!
//! let api = ApiServer::start();
//! api.create(ready_pod("workspace", &[("session", "a")], &["workspace"]));
//! let account = api.example_account("runner-workspace/rbac.yaml", "session-proxy");
//! api.inject("list pods", 2, Fault::Status(503));
//! // Start a binary with this as its KUBECONFIG, then read `api.requests()`.
//! assert!(account.kubeconfig().exists());
//! ```
//!
//! It has no schemas, admission, field managers, paging or protobuf. Misuse by a test panics.
#![allow(clippy::unwrap_used)]

mod account;
mod cluster;
mod controllers;
mod discovery;
mod dispatch;
mod exec;
mod faults;
mod fields;
mod kinds;
mod listener;
mod objects;
mod patch;
mod rbac;
mod refusal;
mod request;
mod rest;
mod selector;
mod store;
mod validate;
mod watch;

use std::net::{SocketAddr, TcpListener};
use std::ops::Deref;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use serde_json::json;
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

pub use account::Account;
pub use controllers::{Controller, ready_pod};
pub use exec::{Ending, Exec, ExecTarget, Protocol};
pub use faults::{Fault, Injected};
pub use objects::{Objects, parse_yaml};
pub use request::Request;

/// The namespace of accounts and objects, unless a test names another.
pub const NAMESPACE: &str = "agents";

/// The server, on a thread of its own. It derefs to the [`Objects`] of [`NAMESPACE`].
///
/// Dropping it stops it and ends its local commands; a failing test prints its last requests.
pub struct ApiServer {
    objects: Objects,
    addr: SocketAddr,
    ca: String,
    files: TempDir,
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

impl ApiServer {
    /// Starts a cluster that holds only its namespace, on a free loopback port.
    pub fn start() -> Self {
        let cluster = Arc::new(cluster::Cluster::new());
        let objects = Objects { cluster: cluster.clone(), namespace: NAMESPACE.to_owned() };
        let metadata = json!({"name": NAMESPACE});
        objects.create(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata}));
        let (ca, tls) = listener::new_authority();
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        socket.set_nonblocking(true).unwrap();
        let addr = socket.local_addr().unwrap();
        let stop = CancellationToken::new();
        let serving = stop.clone().run_until_cancelled_owned(async {
            listener::serve(socket.try_into().unwrap(), tls, cluster).await;
        });
        let thread = thread::spawn(|| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.unwrap().block_on(serving);
        });
        Self { objects, addr, ca, files: TempDir::new().unwrap(), stop, thread: Some(thread) }
    }

    /// Such as `https://127.0.0.1:4321`.
    pub fn url(&self) -> String {
        format!("https://{}", self.addr)
    }

    /// The certificate that its own is signed with.
    pub fn ca_pem(&self) -> &str {
        &self.ca
    }

    /// Switches controllers on. They have settled when this returns.
    pub fn enable(&self, controllers: &[Controller]) {
        self.cluster.state().controllers.extend(controllers);
        self.cluster.write(|_| ());
    }

    /// Switches controllers off.
    pub fn disable(&self, controllers: &[Controller]) {
        self.cluster.state().controllers.retain(|enabled| !controllers.contains(enabled));
        self.cluster.write(|_| ());
    }

    /// Every request so far, in order of arrival, answered or not.
    pub fn requests(&self) -> Vec<Request> {
        self.cluster.state().log.clone()
    }

    /// The writes that succeeded, such as `delete deployments agent-a`, without those of Events.
    pub fn writes(&self) -> Vec<String> {
        self.summarize(|it| {
            it.is_write() && it.resource != "events" && matches!(it.status, Some(..300))
        })
    }

    /// The requests that got a 403, in the form of [`Self::writes`].
    pub fn forbidden(&self) -> Vec<String> {
        self.summarize(|request| request.status == Some(403))
    }

    fn summarize(&self, wanted: impl Fn(&Request) -> bool) -> Vec<String> {
        self.cluster.state().log.iter().filter(|it| wanted(it)).map(Request::to_string).collect()
    }
}

impl Deref for ApiServer {
    type Target = Objects;

    fn deref(&self) -> &Objects {
        &self.objects
    }
}

impl Drop for ApiServer {
    fn drop(&mut self) {
        self.stop.cancel();
        let _ = self.thread.take().map(JoinHandle::join);
        let execs = std::mem::take(&mut self.cluster.state().execs);
        execs.end_commands();
        if thread::panicking() {
            let log = self.requests();
            eprintln!("--- the API server's last requests");
            for request in &log[log.len().saturating_sub(40)..] {
                eprintln!("{request}: {}", request.status.map_or("-".into(), |it| it.to_string()));
            }
        }
    }
}
