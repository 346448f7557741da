//! `list_files`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use outrigger_workspace::{Dir, Kind, Links, Next, PathError, Root, Stat, is_temporary, walk};
use serde::{Deserialize, Serialize};

use super::{Call, ToolError, Tools};

const MAX_ENTRIES: usize = 1000;
/// Bounds the reply when paths are very long.
const MAX_PATH_BYTES: usize = 1 << 20;

#[derive(Deserialize)]
pub struct ListFiles {
    #[serde(default)]
    pub path: String,
    pub depth: Option<NonZeroUsize>,
    /// The `next_after` of the page before.
    pub after: Option<PathBuf>,
}

#[derive(Default, Serialize)]
pub struct Listing {
    pub entries: Vec<Listed>,
    pub truncated: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_after: Option<String>,
    /// What could not be looked into, and why.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unreadable: Vec<String>,
}

#[derive(Serialize)]
pub struct Listed {
    /// From the workspace's root.
    pub path: String,
    #[serde(rename = "type")]
    pub kind: &'static str,
    pub size_bytes: u64,
    pub modified: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
}

impl Tools {
    pub async fn list_files(&self, call: &Call, params: ListFiles) -> Result<Listing, ToolError> {
        self.with_root(call, move |_, root| {
            list(root, &params).map_err(|error| ToolError::at(&params.path, error))
        })
        .await
    }
}

fn list(root: &Root, params: &ListFiles) -> Result<Listing, PathError> {
    // To a model that was told of a workspace, `/` can only mean its top.
    let path = if params.path == "/" { "" } else { &params.path };
    let place = root.locate(path.as_ref(), Links::Inside)?;
    let mut listing = Listing::default();
    if let Some(stat) = place.stat()?.filter(|stat| stat.kind != Kind::Directory) {
        listing.entries.push(listed(&place.dir, &place.path, &stat));
        return Ok(listing);
    }
    let (depth, mut path_bytes) = (params.depth.map_or(1, NonZeroUsize::get), 0);
    walk(&place.dir.dir(&place.name)?, |entry| {
        let entry = match entry {
            Ok(entry) if is_temporary(entry.name) => return Next::Skip,
            Ok(entry) => entry,
            Err(error) => {
                let room = listing.unreadable.len() < MAX_ENTRIES;
                listing.unreadable.extend(room.then(|| error.to_string()));
                return Next::Skip;
            }
        };
        let path = place.path.join(entry.path);
        match &params.after {
            // The walk's order is that of paths, so whole directories can be passed over.
            Some(after) if after.starts_with(&path) => {}
            Some(after) if path < *after => return Next::Skip,
            _ if listing.entries.len() == MAX_ENTRIES || path_bytes > MAX_PATH_BYTES => {
                listing.truncated = true;
                listing.next_after = listing.entries.last().map(|last| last.path.clone());
                return Next::Stop;
            }
            _ => {
                path_bytes += path.as_os_str().len();
                listing.entries.push(listed(entry.dir, &path, &entry.stat));
            }
        }
        if entry.depth + 1 < depth { Next::Continue } else { Next::Skip }
    });
    Ok(listing)
}

fn listed(dir: &Dir, path: &Path, stat: &Stat) -> Listed {
    let link = path.file_name().filter(|_| stat.kind == Kind::Symlink);
    let modified = jiff::Timestamp::from_second(stat.mtime_ns.div_euclid(1_000_000_000));
    Listed {
        path: path.to_string_lossy().into(),
        kind: match stat.kind {
            Kind::File => "file",
            Kind::Directory => "directory",
            Kind::Symlink => "symlink",
            Kind::Other => "other",
        },
        size_bytes: if stat.kind == Kind::File { stat.size } else { 0 },
        modified: modified.unwrap_or_default().to_string(),
        target: link.and_then(|name| Some(dir.read_link(name).ok()?.to_string_lossy().into())),
    }
}
