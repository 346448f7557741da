//! The filespace: a bucket of moto or a folder, and the ways to take it away.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::Command;

use outrigger_tests::moto::{KEYS, MOTO};
use outrigger_tests::{command, run};
use serde_json::json;

use crate::gate::{Gate, Passage};
use crate::volume;

const BUCKET: &str = "soak";

pub enum Store {
    Bucket(Gate),
    /// The sidecar sees `volume` through a bind mount at `shown`, which an outage covers.
    Folder {
        volume: PathBuf,
        shown: PathBuf,
    },
}

#[derive(Clone, Copy, Debug)]
pub enum Outage {
    /// Connections are cut, or the folder is empty and read-only.
    Gone,
    /// Replies are lost, or the folder's volume is full.
    Partial,
    /// Nothing answers, or the folder is empty and writable, as if its volume were not mounted.
    Silent,
}

impl Store {
    pub fn bucket() -> Self {
        MOTO.boto3(json!(["create", BUCKET]));
        Self::Bucket(Gate::before(MOTO.endpoint.trim_start_matches("http://").parse().unwrap()))
    }

    pub fn folder(dir: &Path) -> Self {
        let (volume, shown) = (dir.join("store"), dir.join("filespace"));
        fs::create_dir(&shown).unwrap();
        run(command("mount").args(["--bind", "--make-private"]).args([&volume, &shown]));
        Self::Folder { volume, shown }
    }

    /// Makes a sync-sidecar keep `workspace` here.
    pub fn configure<'a>(&self, sync: &'a mut Command, workspace: &Path) -> &'a mut Command {
        sync.env("WORKSPACE_DIR", workspace);
        match self {
            Self::Bucket(gate) => sync
                .envs(KEYS)
                .env("AWS_ENDPOINT_URL", format!("http://{}", gate.addr))
                .env("FILESPACE_URL", format!("s3://{BUCKET}")),
            Self::Folder { shown, .. } => sync.env("FILESPACE_URL", shown),
        }
    }

    /// Begins an outage, and gives what ends it.
    pub fn take_away(&self, outage: Outage) -> Box<dyn FnOnce() + '_> {
        match (self, outage) {
            (Self::Bucket(gate), _) => {
                gate.set(match outage {
                    Outage::Gone => Passage::Cut,
                    Outage::Partial => Passage::RepliesLost,
                    Outage::Silent => Passage::Frozen,
                });
                Box::new(|| gate.set(Passage::Open))
            }
            (Self::Folder { volume, .. }, Outage::Partial) => volume::fill(volume),
            (Self::Folder { shown, .. }, _) => {
                let options = if matches!(outage, Outage::Gone) { "ro" } else { "size=8m" };
                run(command("mount").args(["-t", "tmpfs", "-o", options, "tmpfs"]).arg(shown));
                Box::new(move || drop(run(command("umount").arg("--lazy").arg(shown))))
            }
        }
    }

    /// Reads as another program does, past any outage.
    pub fn get(&self, path: &str) -> Option<String> {
        match self {
            Self::Bucket(_) => MOTO.boto3(json!(["get", BUCKET, path])).as_str().map(String::from),
            Self::Folder { volume, .. } => volume::read(&volume.join(path)),
        }
    }

    /// Writes in the same way, and says whether there was room.
    pub fn put(&self, path: &str, content: &str) -> bool {
        let Self::Folder { volume, .. } = self else {
            MOTO.boto3(json!(["put", BUCKET, path, content]));
            return true;
        };
        let (draft, path) = (volume.join(volume::UNSYNCED).join("draft"), volume.join(path));
        for file in [&draft, &path] {
            fs::create_dir_all(file.parent().unwrap()).unwrap();
        }
        match fs::write(&draft, content) {
            Err(error) if error.kind() == ErrorKind::StorageFull => false,
            written => written.and_then(|()| fs::rename(draft, path)).map(|()| true).unwrap(),
        }
    }
}
