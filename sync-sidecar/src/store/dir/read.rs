//! Reads files that others may be writing.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek};
use std::os::unix::ffi::OsStringExt;
use std::sync::atomic::Ordering;

use outrigger_workspace::{Kind as FileKind, Place, Stat};
use xxhash_rust::xxh3::xxh3_64;

use super::DirStore;
use crate::entry::{
    self, Digest, Entry, Kind, MILLISECOND, MODE_BITS, SECOND, Stamp, Time, Trust, Version,
};
use crate::store::{Body, Result, Source, StoreError};

/// The entry as a listing gives it. `None` for a pipe, socket or device.
pub(super) fn listed(stat: &Stat) -> Option<Entry> {
    let mode = Some((stat.mode & MODE_BITS) as u16);
    let (kind, mode, size, trust) = match stat.kind {
        FileKind::File => (Kind::File, mode, stat.size, Trust::Listed),
        FileKind::Symlink => (Kind::Link, None, stat.size, Trust::Listed),
        FileKind::Directory => (Kind::Dir, mode, 0, Trust::Settled),
        FileKind::Other => return None,
    };
    let version = Version { kind, mode, size, mtime: stat.mtime_ns, digest: None };
    Some(Entry { version, stamp: stamp(stat), trust })
}

pub(super) fn stamp(stat: &Stat) -> Stamp {
    // A directory's size and times move with the names in it.
    let (size, mtime, changed) = match stat.kind {
        FileKind::Directory => (0, 0, 0),
        _ => (stat.size, stat.mtime_ns as u64, stat.ctime_ns),
    };
    let parts = [stat.inode, size, mtime, stat.mode.into(), stat.kind as u64];
    Stamp { body: xxh3_64(parts.map(u64::to_le_bytes).as_flattened()), changed }
}

/// More than the tick of the clock that gave `time`.
pub(super) fn tick(time: Time) -> Time {
    if time % SECOND == 0 { 2 * SECOND } else { 30 * MILLISECOND }
}

impl DirStore {
    pub(super) fn read(&self, place: &Place) -> io::Result<Source<'_>> {
        let now = entry::now() + self.skew.load(Ordering::Relaxed);
        let entry = |stat: &Stat| {
            let mut entry = listed(stat).ok_or(ErrorKind::NotFound)?;
            let changed = entry.stamp.changed;
            let settled = changed.saturating_add(tick(changed)) < now;
            entry.trust = if settled { Trust::Settled } else { Trust::Read };
            io::Result::Ok(entry)
        };
        let refusal = match place.dir.open_file(&place.name) {
            Ok((file, stat)) => {
                let entry = entry(&stat)?;
                return Ok(Source::new(entry, FileBody { store: self, file, entry, check: true }));
            }
            Err(error) => error,
        };
        let stat = place.stat()?.ok_or(ErrorKind::NotFound)?;
        let content = match stat.kind {
            FileKind::File => return Err(refusal),
            FileKind::Symlink => place.dir.read_link(&place.name)?.into_vec(),
            _ => Vec::new(),
        };
        if place.stat()?.as_ref().map(stamp) != Some(stamp(&stat)) {
            return Err(ErrorKind::NotFound.into());
        }
        Ok(Source::from_bytes(entry(&stat)?, content))
    }
}

struct FileBody<'a> {
    store: &'a DirStore,
    file: File,
    entry: Entry,
    check: bool,
}

impl Body for FileBody<'_> {
    fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        self.file.read_exact(buffer).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => StoreError::SourceChanged,
            _ => self.store.read_error(error),
        })
    }

    /// A file that changed meanwhile is read a second time. If that gives the same bytes, it was
    /// only added to, and a log that never rests can be synced as far as it had come.
    fn confirm(&mut self, digest: Digest) -> Result<Trust> {
        let failed = |error| self.store.read_error(error);
        if !self.check || stamp(&Stat::of(&self.file).map_err(failed)?) == self.entry.stamp {
            return Ok(Trust::Settled);
        }
        let file = self.file.rewind().and_then(|()| self.file.try_clone()).map_err(failed)?;
        let again = FileBody { file, check: false, ..*self };
        Source::new(self.entry, again).expecting(Some(digest)).drain()?;
        Ok(Trust::Read)
    }
}
