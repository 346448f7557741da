//! Brings the loser of a conflict back into the workspace.

use serde::Serialize;

use super::{Engine, PassError};
use crate::conflicts::{self, Conflict, Loser};
use crate::entry::Version;
use crate::path::RelPath;
use crate::side::Side;
use crate::store::{Put, Result, StoreError};

#[derive(Serialize)]
pub struct Restored {
    restored: Conflict,
    to: RelPath,
    /// What was there, which is now among the conflicts itself.
    displaced: Option<Conflict>,
}

impl Engine {
    pub fn conflicts(&self) -> Result<Vec<Conflict>> {
        self.filespace().attach(false)?;
        conflicts::list(self.filespace())
    }

    /// Writes a conflict as a new edit, which the next pass carries like any other.
    ///
    /// `which` is an id, or a path for its newest conflict.
    pub fn restore(
        &mut self,
        which: &str,
        to: Option<RelPath>,
    ) -> std::result::Result<Restored, PassError> {
        let wanted = |found: &Conflict| found.id == which || found.path.to_string() == which;
        let missing =
            || format!("no conflict has the id or path {which:?}; see `sync-sidecar conflicts`");
        let found = self.conflicts()?.into_iter().find(wanted);
        let restored = found.ok_or_else(|| StoreError::Failed(missing()))?;
        let to = to.unwrap_or_else(|| restored.path.clone());
        let displaced = self.locked(false, |engine| {
            let failed = |error| format!("restoring to {to}: {error}; try again, or use --to");
            Ok(engine.write_back(&restored, &to).map_err(|e| StoreError::Failed(failed(e)))?)
        })?;
        Ok(Restored { restored, to, displaced })
    }

    fn write_back(&self, conflict: &Conflict, path: &RelPath) -> Result<Option<Conflict>> {
        let (store, now) = (&*self.stores[Side::Workspace], (self.config.clock)());
        if path.is_own() {
            return Err(StoreError::Failed("that directory is not synced".into()));
        }
        for parent in path.ancestors().rev().filter_map(RelPath::new) {
            store.make_dir(&parent, None).map_err(|error| match error {
                StoreError::TargetChanged => {
                    StoreError::Failed(format!("{parent} is no directory"))
                }
                error => error,
            })?;
        }
        let over = match store.open(path).and_then(|there| there.drain()) {
            Err(StoreError::SourceChanged) => None,
            there => Some(there?),
        };
        if over.is_some_and(|over| over.version.is_dir()) {
            return Err(StoreError::Failed("a directory is there".into()));
        }
        let loser =
            over.map(|over| Loser { store, side: Side::Workspace, path, version: over.version });
        let displaced =
            loser.map(|loser| conflicts::keep(self.filespace(), &loser, now)).transpose()?;
        let mut source = self.filespace().open(&conflict.file())?;
        let Conflict { kind, mode, .. } = *conflict;
        let like = Version { kind, mode, mtime: now, ..source.entry().version };
        store.put(Put { path, over, like, in_bulk: false }, &mut source)?()?;
        store.flush(&[path])?;
        Ok(displaced)
    }
}
