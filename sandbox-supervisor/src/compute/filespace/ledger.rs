//! What the control plane has been told, or has told us, of each path. This is a stored format.

use std::collections::BTreeMap;
use std::io::ErrorKind::{InvalidInput, IsADirectory, NotADirectory, NotFound, PermissionDenied};
use std::io::{self, BufWriter, Read, Write};

use outrigger_workspace::{Root, Staged};
use serde::{Deserialize, Serialize};

use super::policy::STATE_FOLDER;
use super::time::{Micros, within_reach};

const NAME: &str = "compute-filespace.json";
const VERSION: u32 = 1;
/// About a million files.
const MAX_BYTES: u64 = 256 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub struct Ledger {
    version: u32,
    /// The newest `sync_timestamp` of a push, or 0.
    pub pushed_at: Micros,
    paths: BTreeMap<String, Record>,
    #[serde(skip)]
    is_dirty: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// `None` for a file that was deleted.
    pub file: Option<Version>,
    /// When this state was written. It is what `updated_at` is compared with.
    pub changed_at: Micros,
    /// The newest `updated_at` that we have given the path or seen on it.
    pub exchanged_at: Micros,
    /// A push sends this state if its `since` is earlier. 0 once the control plane shows it.
    pub due_until: Micros,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Version {
    pub sha256: Option<String>,
    pub size: u64,
    pub mtime: Micros,
    /// The inode and its ctime in nanoseconds. While they stay the same, so does the content.
    pub seal: Option<(u64, i64)>,
}

impl Ledger {
    /// One that is missing or damaged counts as empty: every file is sent again, and no deletion.
    pub fn load(root: &Root) -> io::Result<Self> {
        let opened = root.dir().dir(STATE_FOLDER).and_then(|dir| dir.open_file(NAME));
        let mut json = Vec::new();
        match opened.and_then(|(file, _)| file.take(MAX_BYTES).read_to_end(&mut json)) {
            Ok(_) => Self::parse(&json),
            Err(error) => match error.kind() {
                NotFound => Ok(Self::empty(0)),
                // A command has put something else in its place.
                NotADirectory | IsADirectory | InvalidInput | PermissionDenied => Self::parse(b""),
                kind => Err(io::Error::new(kind, format!("{STATE_FOLDER}/{NAME}: {error}"))),
            },
        }
    }

    fn parse(json: &[u8]) -> io::Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            version: u32,
        }
        let damage = match serde_json::from_slice::<Self>(json) {
            Ok(ledger) if ledger.version == VERSION => {
                return Ok(Self { pushed_at: within_reach(ledger.pushed_at), ..ledger });
            }
            Ok(ledger) => format!("there is no version {}", ledger.version),
            Err(error) => error.to_string(),
        };
        match serde_json::from_slice(json) {
            Ok(Head { version }) if version > VERSION => Err(io::Error::other(format!(
                "{STATE_FOLDER}/{NAME} has version {version}; run a newer supervisor, or delete it"
            ))),
            _ => {
                tracing::warn!("{STATE_FOLDER}/{NAME} is damaged, so all is sent: {damage:.200}");
                Ok(Self::empty(1))
            }
        }
    }

    /// A `pushed_at` of 1 says that there have been pushes, though nothing is known of them.
    fn empty(pushed_at: Micros) -> Self {
        Self { version: VERSION, pushed_at, paths: BTreeMap::new(), is_dirty: false }
    }

    /// Writes nothing unless a record has changed.
    pub fn save(&self, root: &Root) -> io::Result<()> {
        if !self.is_dirty {
            return Ok(());
        }
        let dir = root.dir().ensure_dir(STATE_FOLDER)?;
        let mut staged = Staged::new(&dir)?;
        let mut writer = BufWriter::new(&mut staged);
        serde_json::to_writer(&mut writer, self)?;
        writer.flush()?;
        drop(writer);
        staged.file().sync_data()?;
        staged.commit(&dir, NAME)
    }

    pub fn get(&self, path: &str) -> Option<&Record> {
        self.paths.get(path)
    }

    pub fn records(&self) -> impl Iterator<Item = (&String, &Record)> {
        self.paths.iter()
    }

    pub fn set(&mut self, path: &str, record: Record) {
        if self.get(path) != Some(&record) {
            self.paths.insert(path.into(), record);
            self.is_dirty = true;
        }
    }

    /// Forgets the deletions that were settled before `time`.
    pub fn forget_deletions(&mut self, time: Micros) {
        let before = self.paths.len();
        self.paths.retain(|_, it| it.file.is_some() || it.due_until.max(it.exchanged_at) >= time);
        self.is_dirty |= self.paths.len() < before;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens() {
        let json = br#"{"version":1,"pushed_at":30,"paths":{
            "a/b.txt":{"file":{"sha256":"ab","size":3,"mtime":10,"seal":[7,10500]},
                "changed_at":10,"exchanged_at":20,"due_until":30},
            "gone":{"file":null,"changed_at":1,"exchanged_at":2,"due_until":0}}}"#;
        let ledger = Ledger::parse(json).unwrap();
        let file =
            Version { sha256: Some("ab".into()), size: 3, mtime: 10, seal: Some((7, 10500)) };
        let record = Record { file: Some(file), changed_at: 10, exchanged_at: 20, due_until: 30 };
        assert_eq!((ledger.pushed_at, ledger.get("a/b.txt")), (30, Some(&record)));
        assert_eq!(ledger.get("gone").unwrap().file, None);
    }

    #[test]
    fn a_newer_version_is_refused_and_damage_starts_afresh() {
        let error = Ledger::parse(br#"{"version":2,"paths":[]}"#).unwrap_err();
        assert!(error.to_string().contains("version 2"), "{error}");
        assert_eq!(Ledger::parse(br#"{"version":1,"pus"#).unwrap().records().count(), 0);
    }

    #[test]
    fn only_settled_deletions_are_forgotten() {
        let mut ledger = Ledger::empty(0);
        let file = Some(Version { sha256: None, size: 0, mtime: 0, seal: None });
        ledger.set("file", Record { file, ..Record::default() });
        ledger.set("old", Record { due_until: 9, exchanged_at: 9, ..Record::default() });
        ledger.set("owed", Record { due_until: 11, ..Record::default() });
        ledger.forget_deletions(10);
        assert_eq!(ledger.records().map(|(path, _)| path).collect::<Vec<_>>(), ["file", "owed"]);
    }
}
