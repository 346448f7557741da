//! Watches: a line of JSON for each change.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::Request;
use crate::cluster::Cluster;
use crate::kinds::Kind;
use crate::refusal::Result;
use crate::selector::Selector;
use crate::store::{Change, Store};

const DEFAULT_TIMEOUT_SECONDS: u64 = 1800;

struct Watch {
    kind: &'static Kind,
    namespace: String,
    selector: Selector,
    /// The revision that the client has been told of.
    seen: u64,
    lines: mpsc::UnboundedSender<String>,
}

pub(crate) fn start(
    cluster: &Arc<Cluster>,
    kind: &'static Kind,
    request: &Request,
) -> Result<Response> {
    let (lines, mut body) = mpsc::unbounded_channel();
    let seen = request.param("resourceVersion").parse().unwrap_or(0);
    let namespace = request.namespace.clone();
    let mut watch = Watch { kind, namespace, selector: request.selector()?, seen, lines };
    let mut written = cluster.written.subscribe();
    let dropped = cluster.state().watches.clone();
    if seen == 0 || request.flag("sendInitialEvents") {
        watch.send_present(&cluster.state().store, request.flag("sendInitialEvents"));
    }
    let timeout = request.param("timeoutSeconds").parse().unwrap_or(DEFAULT_TIMEOUT_SECONDS);
    let cluster = cluster.clone();
    tokio::spawn(tokio::time::timeout(Duration::from_secs(timeout), async move {
        loop {
            if let Err(expired) = watch.send_changes(&cluster.state().store) {
                return watch.send("ERROR", &expired.status());
            }
            tokio::select! {
                biased;
                () = dropped.cancelled() => return,
                () = watch.lines.closed() => return,
                _ = written.changed() => {}
            }
        }
    }));
    let body = stream::poll_fn(move |cx| body.poll_recv(cx).map(|it| it.map(Ok::<_, Infallible>)));
    Ok(([("content-type", "application/json")], Body::from_stream(body)).into_response())
}

impl Watch {
    fn send_present(&mut self, store: &Store, mark_the_end: bool) {
        self.seen = store.revision();
        for (_, object) in store.list(self.kind, &self.namespace) {
            if self.selector.matches(&object) {
                self.send("ADDED", &object);
            }
        }
        if mark_the_end {
            let metadata = json!({
                "resourceVersion": self.seen.to_string(),
                "annotations": {"k8s.io/initial-events-end": "true"},
            });
            let (version, kind) = (self.kind.api_version(), self.kind.name);
            self.send(
                "BOOKMARK",
                &json!({"apiVersion": version, "kind": kind, "metadata": metadata}),
            );
        }
    }

    fn send_changes(&mut self, store: &Store) -> Result<()> {
        for change in store.changes_since(self.seen)? {
            if let Some(event) = self.event(change) {
                self.send(event, &change.after);
            }
            self.seen = change.revision;
        }
        Ok(())
    }

    /// What a change looks like through the selector: leaving it is a deletion.
    fn event(&self, change: &Change) -> Option<&'static str> {
        let matches = |object: &Value| {
            change.key.is_in(self.kind, &self.namespace) && self.selector.matches(object)
        };
        let before = change.before.as_deref().is_some_and(matches);
        match (before, !change.removed && matches(&change.after)) {
            (false, true) => Some("ADDED"),
            (true, true) => Some("MODIFIED"),
            (true, false) => Some("DELETED"),
            (false, false) => None,
        }
    }

    fn send(&self, event: &str, object: &Value) {
        let _ = self.lines.send(format!("{{\"type\":\"{event}\",\"object\":{object}}}\n"));
    }
}
