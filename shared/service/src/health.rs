//! What stands between the service and readiness.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use crate::lock;

const START_UP: &str = "start-up";

/// The reasons for which `/readyz` answers 503. Clones share them.
#[derive(Clone)]
pub struct Health(Arc<Mutex<BTreeMap<&'static str, String>>>);

impl Health {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Mutex::new([(START_UP, "not finished".to_owned())].into())))
    }

    /// Ends start-up. Call it once the ports are bound and anything else [`pending`](Self::pending)
    /// is named, so that the service is never ready by accident.
    pub fn started(&self) {
        self.ready(START_UP);
    }

    /// Holds the service unready on account of `part`, or updates the reason.
    pub fn pending(&self, part: &'static str, reason: impl Into<String>) {
        lock(&self.0).insert(part, reason.into());
    }

    /// `part` no longer holds the service unready.
    pub fn ready(&self, part: &'static str) {
        lock(&self.0).remove(part);
    }

    pub(crate) fn reasons(&self) -> Vec<String> {
        lock(&self.0).iter().map(|(part, reason)| format!("{part}: {reason}")).collect()
    }
}
