//! Which paths belong to the filespace.

use std::path::Path;

use outrigger_workspace::{Entry, Kind};

/// Ours, at the workspace's root. No sync reads or writes in it.
pub const STATE_FOLDER: &str = ".outrigger";
/// The database that the control plane lends to a command.
pub const SQLITE: &str = ".gobii/internal/custom_tool_agent_state.sqlite3";

/// Never scanned, but a pull may write there and a push may ask for a file by name.
const INTERNAL: &str = ".gobii";
const IGNORED: [&str; 15] = [
    ".cache",
    ".git",
    ".mypy_cache",
    ".next",
    ".nox",
    ".parcel-cache",
    ".pnpm-store",
    ".pytest_cache",
    ".ruff_cache",
    ".tox",
    ".turbo",
    ".venv",
    "__pycache__",
    "node_modules",
    "venv",
];

pub fn is_ours(path: impl AsRef<Path>) -> bool {
    path.as_ref().starts_with(STATE_FOLDER)
}

/// Whether a pull skips it.
pub fn is_ignored(path: impl AsRef<Path>) -> bool {
    let path = path.as_ref();
    path.starts_with(".scratch") || path.iter().any(|name| IGNORED.iter().any(|it| name == *it))
}

/// Whether a scan would come to it, going by its names alone.
pub fn is_scanned(path: impl AsRef<Path>) -> bool {
    let path = path.as_ref();
    !is_ours(path) && !is_ignored(path) && path.iter().all(|name| name != INTERNAL)
}

/// Whether a scan, and so the cap, takes in this file or goes into this folder.
pub fn is_synced(entry: &Entry) -> bool {
    let holds_git = || entry.dir.dir(entry.name).and_then(|dir| dir.stat(".git"));
    let is_checkout = || entry.stat.kind == Kind::Directory && matches!(holds_git(), Ok(Some(_)));
    is_scanned(entry.path) && !is_checkout()
}
