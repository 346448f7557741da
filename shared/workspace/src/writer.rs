//! A write that is confined, atomic and within the cap.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;

use crate::cap::FileId;
use crate::{Cap, Dir, Kind, Links, OverCap, PathError, Root, Staged, Stat};

/// Why nothing was written.
#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    /// The path leads outside, or the file system refused. A taken name is `AlreadyExists`.
    #[error(transparent)]
    Path(#[from] PathError),
    /// The file does not fit.
    #[error(transparent)]
    OverCap(#[from] OverCap),
}

impl From<io::Error> for WriteError {
    fn from(error: io::Error) -> Self {
        Self::Path(error.into())
    }
}

/// A file on its way into a workspace. Dropping it leaves the workspace as it was.
///
/// A link that stays inside is written through, and a replaced file keeps its mode. All methods
/// block.
pub struct Writer {
    root: Root,
    cap: Arc<Cap>,
    path: PathBuf,
    overwrite: bool,
    staged: Staged,
    id: FileId,
    existing: u64,
    written: u64,
}

impl Writer {
    /// Starts the file at `path`. Missing parents are made at the commit.
    pub fn new(
        root: &Root,
        cap: &Arc<Cap>,
        path: &Path,
        overwrite: bool,
    ) -> Result<Self, WriteError> {
        let (dir, old) = match root.locate(path, Links::Inside) {
            Ok(place) => (place.dir.clone(), place.stat()?),
            Err(PathError::Io(error)) if error.kind() == io::ErrorKind::NotFound => {
                (nearest_parent(root, path), None)
            }
            Err(error) => return Err(error.into()),
        };
        match old.map(|old| old.kind) {
            Some(Kind::Directory) => return Err(io::Error::from(Errno::EISDIR).into()),
            Some(_) if !overwrite => return Err(io::Error::from(Errno::EEXIST).into()),
            _ => {}
        }
        let staged = Staged::new(&dir)?;
        let id = Stat::of(staged.file()).map(|stat| (stat.device, stat.inode))?;
        let old = old.filter(|old| old.kind == Kind::File);
        if let Some(old) = old {
            staged.set_mode(old.mode & 0o777)?;
        }
        let existing = old.map_or(0, |old| old.size);
        let (root, cap, path) = (root.clone(), cap.clone(), path.to_owned());
        Ok(Self { root, cap, path, overwrite, staged, id, existing, written: 0 })
    }

    /// Claims room for a file of `size` bytes, so that one of known size is refused at the start.
    pub fn reserve(&self, size: u64) -> Result<(), OverCap> {
        self.cap.reserve(self.root.dir(), self.id, self.existing, size)
    }

    /// Appends `bytes`, if they fit.
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), WriteError> {
        let size = self.written + bytes.len() as u64;
        self.reserve(size)?;
        self.staged.write_all(bytes)?;
        self.written = size;
        Ok(())
    }

    /// The file so far, to set its time or mode.
    pub fn staged(&self) -> &Staged {
        &self.staged
    }

    /// Puts the file in place, and returns the way there from the root.
    pub fn commit(mut self) -> Result<PathBuf, WriteError> {
        if self.existing > 0 {
            // Or a power cut could leave neither the old content nor the new.
            self.staged.file().sync_data()?;
        }
        let place = self.root.prepare(&self.path, Links::Inside)?;
        if self.overwrite {
            self.staged.commit(&place.dir, &place.name)?;
        } else {
            self.staged.commit_new(&place.dir, &place.name)?;
        }
        self.cap.release(self.id, self.existing, self.written);
        Ok(place.path)
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.cap.release(self.id, 0, 0);
    }
}

/// The deepest directory above `path` that exists, which is on the volume where the file will be.
fn nearest_parent(root: &Root, path: &Path) -> Dir {
    let mut parents = path.ancestors().skip(1).filter_map(|parent| {
        let place = root.locate(parent, Links::Inside).ok()?;
        place.dir.dir(&place.name).ok()
    });
    parents.next().unwrap_or_else(|| root.dir().clone())
}
