//! Makes sure that the filespace is the one that the base describes.
//!
//! Against any other, each missing file would pass for a deletion and each namesake for an edit.

use outrigger_service::random_hex;
use serde::{Deserialize, Serialize};

use super::{Confirm, Engine, PassError, Request};
use crate::path::RelPath;
use crate::records;
use crate::side::Side;
use crate::store::StoreError;
use crate::table::Table;

#[derive(Serialize, Deserialize)]
struct Marker {
    id: String,
}

fn marker_path() -> RelPath {
    RelPath::own("filespace.json")
}

impl Engine {
    pub(super) fn has_base(&self) -> bool {
        self.state.table.rows().any(|(_, row)| row.base.is_some())
    }

    /// The id that the filespace gives for itself.
    pub(super) fn read_marker(&self) -> Result<Option<String>, PassError> {
        let marker = records::read::<Marker>(self.filespace(), &marker_path())?;
        Ok(marker.map(|marker| marker.id))
    }

    pub(super) fn is_known(&self, id: Option<&String>) -> bool {
        id == Some(&self.state.header.filespace_id)
    }

    /// Decides on a filespace that lacks the known id, right after a whole scan of it. Returns
    /// whether what it lacks is still to be held back.
    pub(super) fn accept_stranger(&mut self, request: &Request) -> Result<bool, PassError> {
        let location = self.filespace().location().to_owned();
        // A writer that mirrors a tree with `--delete` takes the marker away and leaves the rest.
        let same = location == self.state.header.location && looks_familiar(&self.state.table);
        match request.confirm {
            _ if !self.has_base() => {}
            Some(Confirm::Merge) => self.state.table.edit_bases(|row| row.base.take().is_some()),
            Some(Confirm::Delete) => {}
            None if same => return Ok(true),
            None => return Err(PassError::Swapped(location)),
        }
        Ok(false)
    }

    /// Binds the base to the filespace, and gives that an id if it has none.
    pub(super) fn adopt(&mut self, id: Option<String>, familiar: bool) -> Result<(), PassError> {
        let id = match id {
            Some(id) => id,
            None => {
                // Other workspaces may know it by the same id, but only if it is the same tree.
                let id = familiar.then(|| self.state.header.filespace_id.clone());
                let marker = Marker { id: id.unwrap_or_else(|| random_hex(16)) };
                let (store, path) = (self.filespace(), marker_path());
                let id = match records::create(store, &path, &marker, (self.config.clock)()) {
                    Err(StoreError::TargetChanged) => self.read_marker()?,
                    created => Some(created.map(|()| marker.id)?),
                };
                store.flush(&[&path])?;
                let blocked = || format!("{path} can't be made in the filespace; move it away");
                id.ok_or_else(|| StoreError::Failed(blocked()))?
            }
        };
        self.state.header.filespace_id = id;
        Ok(())
    }
}

/// Whether most of the base's files are there with the stamps that they had.
fn looks_familiar(table: &Table) -> bool {
    let (mut files, mut same) = (0, 0);
    for (_, row) in table.rows() {
        let Some(digest) = row.base.and_then(|base| base.versions[Side::Filespace].digest) else {
            continue;
        };
        files += 1;
        same +=
            usize::from(row.entry(Side::Filespace).and_then(|e| e.version.digest) == Some(digest));
    }
    same * 2 > files || files == 0
}
