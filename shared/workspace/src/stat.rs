//! What is known of a file without opening it.

use std::io;
use std::os::fd::AsFd;

use nix::sys::stat::{FileStat, SFlag, fstat};

/// What a name stands for. A link is a link, whatever it points to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A pipe, socket or device.
    Other,
}

/// A file's metadata. Two equal values mean that it has not changed, within the clock's tick.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stat {
    /// Its kind.
    pub kind: Kind,
    /// Its length in bytes.
    pub size: u64,
    /// Its permission bits.
    pub mode: u32,
    /// When its content changed, in nanoseconds since the epoch. Programs can set this.
    pub mtime_ns: i64,
    /// When anything about it changed. Programs can't set this.
    pub ctime_ns: i64,
    /// The file system that holds it.
    pub device: u64,
    /// Its number there.
    pub inode: u64,
    /// How many names it has.
    pub links: u64,
}

impl Stat {
    /// Of an open file or directory.
    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Ok(fstat(file)?.into())
    }
}

impl From<FileStat> for Stat {
    #[allow(clippy::useless_conversion, reason = "the width of st_nlink varies by architecture")]
    fn from(stat: FileStat) -> Self {
        let nanos =
            |seconds: i64, nanos| seconds.saturating_mul(1_000_000_000).saturating_add(nanos);
        Self {
            kind: match SFlag::from_bits_truncate(stat.st_mode) & SFlag::S_IFMT {
                SFlag::S_IFREG => Kind::File,
                SFlag::S_IFDIR => Kind::Directory,
                SFlag::S_IFLNK => Kind::Symlink,
                _ => Kind::Other,
            },
            size: stat.st_size.unsigned_abs(),
            mode: stat.st_mode & 0o7777,
            mtime_ns: nanos(stat.st_mtime, stat.st_mtime_nsec),
            ctime_ns: nanos(stat.st_ctime, stat.st_ctime_nsec),
            device: stat.st_dev,
            inode: stat.st_ino,
            links: stat.st_nlink.into(),
        }
    }
}
