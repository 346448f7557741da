//! What a mirror of a tree needs beyond what tools do: swaps, records of its own, bulk flushes.

use std::ffi::OsStr;
use std::fs::File;
use std::io;

use nix::errno::Errno;
use nix::fcntl::{self, OFlag, RenameFlags};
use nix::sys::stat::Mode;

use super::{Dir, one};
use crate::{Kind, Stat};

impl Dir {
    /// Swaps `name` with `other_name` in `other`, in one step. NFS gives `Unsupported`.
    pub fn exchange(
        &self,
        name: impl AsRef<OsStr>,
        other: &Self,
        other_name: impl AsRef<OsStr>,
    ) -> io::Result<()> {
        let (name, other_name) = (one(&name)?, one(&other_name)?);
        match fcntl::renameat2(self, name, other, other_name, RenameFlags::RENAME_EXCHANGE) {
            Err(Errno::EINVAL | Errno::ENOSYS) => Err(io::ErrorKind::Unsupported.into()),
            result => Ok(result?),
        }
    }

    /// Opens a regular file for appending, and makes it first if it is missing.
    pub fn append_to(&self, name: impl AsRef<OsStr>) -> io::Result<(File, Stat)> {
        let access = OFlag::O_WRONLY | OFlag::O_APPEND | OFlag::O_CREAT;
        let flags = access | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
        let mode = Mode::from_bits_truncate(0o666);
        let file = File::from(fcntl::openat(self, one(&name)?, flags, mode)?);
        match Stat::of(&file)? {
            stat if stat.kind == Kind::File => Ok((file, stat)),
            _ => Err(io::Error::new(io::ErrorKind::InvalidInput, "not a regular file")),
        }
    }

    /// Makes everything written to this file system survive a power cut.
    pub fn sync_file_system(&self) -> io::Result<()> {
        Ok(nix::unistd::syncfs(self)?)
    }
}
