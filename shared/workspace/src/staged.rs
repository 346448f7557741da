//! Atomic writes: a file is filled under a temporary name, then renamed into place.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use nix::fcntl::{OFlag, openat};
use nix::sys::stat::{Mode, fchmod, futimens};
use nix::sys::time::TimeSpec;
use outrigger_service::random_hex;

use crate::Dir;
use crate::dir::timespec;

const PREFIX: &str = ".outrigger-tmp-";
const RANDOM_BYTES: usize = 8;

/// A fresh temporary name. Its length is fixed, so it fits wherever the final name does.
pub fn temporary_name() -> OsString {
    format!("{PREFIX}{}", random_hex(RANDOM_BYTES)).into()
}

/// Whether `name` is a write under way, or the remains of one. No sync may carry such a file.
pub fn is_temporary(name: impl AsRef<OsStr>) -> bool {
    let random = name.as_ref().as_bytes().strip_prefix(PREFIX.as_bytes());
    random.is_some_and(|hex| hex.len() == 2 * RANDOM_BYTES && hex.iter().all(u8::is_ascii_hexdigit))
}

/// A file being written. Nobody sees it until it is committed, and dropping it removes it.
///
/// Nothing is flushed to disk unasked: call `file().sync_all()` before the commit for that.
#[derive(Debug)]
pub struct Staged {
    dir: Dir,
    name: OsString,
    file: File,
    committed: bool,
}

impl Staged {
    /// Starts an empty file in `dir`, with the mode that the umask gives.
    pub fn new(dir: &Dir) -> io::Result<Self> {
        let name = temporary_name();
        let flags = OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
        let file = openat(dir, name.as_os_str(), flags, Mode::from_bits_truncate(0o666))?.into();
        Ok(Self { dir: dir.clone(), name, file, committed: false })
    }

    /// The open file.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Its temporary name.
    pub fn name(&self) -> &OsStr {
        &self.name
    }

    /// Sets the permission bits.
    pub fn set_mode(&self, mode: u32) -> io::Result<()> {
        Ok(fchmod(&self.file, Mode::from_bits_truncate(mode))?)
    }

    /// Sets the modification time, in nanoseconds since the epoch. Call it after the last write.
    pub fn set_mtime(&self, mtime_ns: i64) -> io::Result<()> {
        Ok(futimens(&self.file, &TimeSpec::UTIME_OMIT, &timespec(mtime_ns))?)
    }

    /// Puts the file at `name` in `to`, in place of any file or link there.
    pub fn commit(&mut self, to: &Dir, name: impl AsRef<OsStr>) -> io::Result<()> {
        self.dir.rename(&self.name, to, name).inspect(|()| self.committed = true)
    }

    /// Puts the file at `name` in `to`, or gives `AlreadyExists` and stays staged.
    pub fn commit_new(&mut self, to: &Dir, name: impl AsRef<OsStr>) -> io::Result<()> {
        self.dir.rename_new(&self.name, to, name).inspect(|()| self.committed = true)
    }
}

impl Write for Staged {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if !self.committed {
            let _ = self.dir.remove_file(&self.name);
        }
    }
}
