//! The small tmpfs mounts that stand for the pod's volumes.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::Path;

use nix::sys::statfs::{TMPFS_MAGIC, statfs};

/// A folder that the sync leaves out.
pub const UNSYNCED: &str = "node_modules";
const LARGEST: u64 = 32 << 20;

/// Leaves no room on a volume, and gives what frees it again.
pub fn fill(volume: &Path) -> Box<dyn FnOnce()> {
    let disk = statfs(volume).unwrap();
    let bytes = disk.blocks() * disk.block_size() as u64;
    assert!(disk.filesystem_type() == TMPFS_MAGIC && bytes <= LARGEST, "not one of our volumes");
    let folder = volume.join(UNSYNCED);
    fs::create_dir_all(&folder).unwrap();
    let mut ballast = tempfile::NamedTempFile::new_in(folder).unwrap();
    let filled = ballast.write_all(&vec![0; bytes as usize + 1]);
    assert_eq!(filled.unwrap_err().kind(), ErrorKind::StorageFull);
    Box::new(|| drop(ballast))
}

pub fn read(file: &Path) -> Option<String> {
    match fs::read_to_string(file) {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        read => Some(read.unwrap()),
    }
}
