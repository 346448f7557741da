//! The manifest that Gobii's own server keeps in a workspace. It is read once, then removed.

use std::collections::BTreeMap;
use std::io::Read;

use outrigger_workspace::Root;
use serde::Deserialize;
use serde_json::Value;

use super::ledger::{Ledger, Record, Version};
use super::time::{self, Micros, SECOND};
use crate::compute::environment::Variables;
use crate::compute::paths;

const FOLDER: &str = ".gobii";
const NAME: &str = "manifest.json";
const MAX_BYTES: u64 = 256 << 20;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Manifest {
    files: BTreeMap<String, Entry>,
    deleted: BTreeMap<String, Entry>,
    env: Variables,
    #[serde(skip)]
    saved_at: Micros,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Entry {
    mtime: Value,
    size: u64,
    checksum_sha256: Option<String>,
    /// Only on a file that a pull has brought or confirmed.
    updated_at: Value,
    deleted_at: Value,
}

/// That server writes it in place, so it may be torn. Then it lists nothing, and all is sent.
pub fn read(root: &Root) -> Option<Manifest> {
    let (file, stat) = root.dir().dir(FOLDER).ok()?.open_file(NAME).ok()?;
    let mut json = Vec::new();
    file.take(MAX_BYTES).read_to_end(&mut json).ok()?;
    let manifest = serde_json::from_slice(&json).unwrap_or_else(|error: serde_json::Error| {
        // The error's text might quote a password.
        tracing::warn!("{FOLDER}/{NAME} is damaged at byte {}, so all is sent", error.column());
        Manifest::default()
    });
    Some(Manifest { saved_at: time::of_nanos(stat.mtime_ns).min(time::now()), ..manifest })
}

pub fn remove(root: &Root) {
    if let Err(error) = root.dir().dir(FOLDER).and_then(|dir| dir.remove_file(NAME)) {
        tracing::warn!("removing {FOLDER}/{NAME}: {error}");
    }
}

impl Manifest {
    /// A ledger that is there already is older: the workspace went back to that server for a while.
    ///
    /// Its last reply may have been lost, so a change stays due to a `since` that is before it.
    pub fn copy_into(&self, ledger: &mut Ledger) {
        // It took a push's timestamp just after saving.
        let last_push = self.saved_at + SECOND;
        ledger.pushed_at = ledger.pushed_at.max(self.saved_at).max(1);
        let deleted = self.deleted.iter().map(|(path, entry)| {
            let at = time::parse(&entry.deleted_at).unwrap_or(self.saved_at);
            (path, Record { file: None, changed_at: at, exchanged_at: at, due_until: at })
        });
        let files = self.files.iter().map(|(path, entry)| {
            let mtime = time::parse(&entry.mtime).unwrap_or_default();
            let sha256 = entry.checksum_sha256.clone().filter(|sha256| !sha256.is_empty());
            let file = Some(Version { sha256, size: entry.size, mtime, seal: None });
            let (changed_at, exchanged_at, due_until) = match time::parse(&entry.updated_at) {
                Some(updated_at) => (updated_at, updated_at, 0),
                None => (mtime, last_push, mtime.min(self.saved_at)),
            };
            (path, Record { file, changed_at, exchanged_at, due_until })
        });
        for (path, record) in deleted.chain(files) {
            if let Some(path) = paths::relative(path).ok().filter(|path| !path.is_empty()) {
                ledger.set(&path, record);
            }
        }
    }

    pub fn proxies(self) -> Variables {
        self.env
    }
}
