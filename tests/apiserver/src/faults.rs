//! Faults that a test puts in the way of requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio_util::sync::CancellationToken;

use crate::{ApiServer, Request};

/// What happens to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It is refused with this status.
    Status(u16),
    /// It is never carried out and never answered.
    Hang,
    /// It waits for [`Injected::release`], and is then carried out even if its client has gone.
    Hold,
    /// Its connection is closed before it is carried out.
    Disconnect,
    /// It is carried out, and its connection is closed in place of the reply.
    LoseReply,
}

/// A fault in place. Dropping this handle leaves it there.
#[derive(Clone)]
pub struct Injected {
    pattern: String,
    times: usize,
    pub(crate) fault: Fault,
    hits: Arc<AtomicUsize>,
    pub(crate) released: CancellationToken,
}

impl Injected {
    /// How many requests have met it.
    pub fn hits(&self) -> usize {
        self.hits.load(Ordering::SeqCst)
    }

    /// Ends the fault, and lets held requests go on.
    pub fn release(&self) {
        self.released.cancel();
    }

    /// Whether the request meets this fault, which then counts it.
    pub(crate) fn catches(&self, request: &Request) -> bool {
        let facts = [request.verb, &request.resource, &request.name];
        let mut words = self.pattern.split_whitespace().zip(facts);
        let caught = !self.released.is_cancelled()
            && self.hits() < self.times
            && words.all(|(word, fact)| word == "*" || word == fact);
        self.hits.fetch_add(usize::from(caught), Ordering::SeqCst);
        caught
    }
}

impl ApiServer {
    /// Puts `fault` in the way of the next `times` requests that match `pattern`.
    ///
    /// A pattern is `VERB [RESOURCE [NAME]]` with `*` for any, such as `delete deployments`,
    /// `get pods/exec` or `*`.
    pub fn inject(&self, pattern: &str, times: usize, fault: Fault) -> Injected {
        let (hits, released) = Default::default();
        let injected = Injected { pattern: pattern.to_owned(), times, fault, hits, released };
        self.cluster.state().faults.push(injected.clone());
        injected
    }

    /// Drops every connection, watch and exec, and resets new connections. The port stays ours.
    pub fn go_down(&self) {
        self.cluster.state().up.cancel();
        self.cut_execs();
    }

    /// Serves again after [`Self::go_down`], with the same objects.
    pub fn come_back(&self) {
        let mut state = self.cluster.state();
        if state.up.is_cancelled() {
            state.up = CancellationToken::new();
        }
    }

    /// Ends the open watches as a timeout does. Their clients can resume.
    pub fn drop_watches(&self) {
        std::mem::take(&mut self.cluster.state().watches).cancel();
    }

    /// Forgets the history: open and resumed watches get a 410, so their clients must list again.
    ///
    /// To hide changes from a watcher, go down, make them, expire the watches and come back.
    pub fn expire_watches(&self) {
        self.cluster.write(|store| store.compact());
    }

    /// Stops serving a resource, like a cluster that lacks its CustomResourceDefinition.
    #[track_caller]
    pub fn uninstall(&self, resource: &str) {
        let kind = crate::kinds::Kind::called(resource);
        self.cluster.state().kinds.retain(|served| *served != kind);
    }
}
