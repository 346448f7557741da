//! Notices when a configuration file changes.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

const POLL: Duration = Duration::from_secs(1);
/// How long new content must stand still, so that a save in progress is not taken for an edit.
const SETTLE: Duration = Duration::from_millis(100);

/// A small text file that is read again every second.
///
/// Comparing content sees ConfigMap symlink swaps, and works under gVisor, where inotify does not
/// report another container's writes.
pub struct WatchedFile {
    path: PathBuf,
    limit: u64,
    seen: Option<Result<String, io::ErrorKind>>,
}

impl WatchedFile {
    /// Watches `path`, which may hold up to `limit` bytes.
    pub fn new(path: impl Into<PathBuf>, limit: u64) -> Self {
        Self { path: path.into(), limit, seen: None }
    }

    /// The watched path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The text as it is now. [`changed`](Self::changed) compares against it.
    pub fn read(&mut self) -> io::Result<String> {
        let text = crate::text::read(&self.path, self.limit);
        self.seen = Some(text.as_ref().cloned().map_err(io::Error::kind));
        text
    }

    /// Waits until the text, or the failure to read it, differs from the last. Cancel-safe.
    pub async fn changed(&mut self) -> io::Result<String> {
        loop {
            tokio::time::sleep(POLL).await;
            let first = self.peek();
            if self.seen.as_ref() != Some(&first) {
                tokio::time::sleep(SETTLE).await;
                if self.peek() == first {
                    return self.read();
                }
            }
        }
    }

    fn peek(&self) -> Result<String, io::ErrorKind> {
        crate::text::read(&self.path, self.limit).map_err(|error| error.kind())
    }
}
