//! Everything about a tree that a sync must carry.

use std::collections::BTreeMap;
use std::fs;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub fn describe(root: &Path) -> BTreeMap<PathBuf, String> {
    let (mut found, mut dirs) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(dir) = dirs.pop() {
        let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
        for path in paths.filter(|path| *path != root.join(".outrigger")) {
            let meta = path.symlink_metadata().unwrap();
            let (mode, mtime) = (meta.mode() & 0o777, meta.modified().unwrap());
            let description = if meta.is_dir() {
                dirs.push(path.clone());
                format!("directory {mode:o}")
            } else if meta.is_symlink() {
                format!("link {:?} {mtime:?}", path.read_link().unwrap())
            } else {
                let hash =
                    BuildHasherDefault::<DefaultHasher>::new().hash_one(fs::read(&path).unwrap());
                format!("file {mode:o} {} {hash:x} {mtime:?}", meta.len())
            };
            found.insert(path.strip_prefix(root).unwrap().to_owned(), description);
        }
    }
    found
}

/// The paths of all that is not a directory, in order.
pub fn files(root: &Path) -> Vec<String> {
    let files = describe(root).into_iter().filter(|(_, what)| !what.starts_with("directory"));
    let mut files: Vec<_> = files.map(|(path, _)| path.to_string_lossy().into_owned()).collect();
    files.sort();
    files
}
