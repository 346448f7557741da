//! The state that the server and the test share.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::account::Identity;
use crate::controllers::{self, Controller};
use crate::exec::Execs;
use crate::kinds::{self, Kind};
use crate::store::Store;
use crate::{Injected, Request};

pub(crate) struct Cluster {
    state: Mutex<State>,
    /// Signalled after each write.
    pub written: watch::Sender<()>,
}

#[derive(Default)]
pub(crate) struct State {
    pub store: Store,
    pub kinds: Vec<&'static Kind>,
    pub controllers: BTreeSet<Controller>,
    pub tokens: HashMap<String, Identity>,
    pub log: Vec<Request>,
    pub faults: Vec<Injected>,
    pub execs: Execs,
    /// Cancelled while the server is down.
    pub up: CancellationToken,
    /// Cancelled to end the open watches.
    pub watches: CancellationToken,
}

impl Cluster {
    pub fn new() -> Self {
        let controllers = [Controller::Garbage].into();
        let state = State { kinds: kinds::ALL.to_vec(), controllers, ..State::default() };
        Self { state: Mutex::new(state), written: watch::Sender::new(()) }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        // A test that has failed must still be able to stop the server.
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the store, lets the controllers react and wakes the watches.
    pub fn write<T>(&self, change: impl FnOnce(&mut Store) -> T) -> T {
        let state = &mut *self.state();
        let result = change(&mut state.store);
        controllers::settle(&mut state.store, &state.controllers);
        self.written.send_replace(());
        result
    }
}
