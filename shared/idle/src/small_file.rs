//! Small files in a folder that untrusted code can write to.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::SystemTime;

use outrigger_service::random_hex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const MAX_BYTES: u64 = 16 << 10;
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    v: u32,
    #[serde(flatten)]
    content: T,
}

/// A file's bytes and the time of its last change. A link or a pipe in its place is an error.
pub fn read(path: &Path) -> io::Result<Option<(Vec<u8>, SystemTime)>> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let file = match File::options().read(true).custom_flags(flags).open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    // Taken first, so that old content can never pass for new.
    let metadata = file.metadata()?;
    if !metadata.is_file() || metadata.len() > MAX_BYTES {
        return Err(io::Error::other(format!("not a regular file of at most {MAX_BYTES} bytes")));
    }
    let mut bytes = Vec::new();
    file.take(MAX_BYTES).read_to_end(&mut bytes)?;
    Ok(Some((bytes, metadata.modified()?)))
}

/// Replaces a file at one stroke. No fsync: a node's crash ends the pod that it speaks of.
pub fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let partial = path.with_file_name(format!(".partial-{}", random_hex(8)));
    let result = File::create_new(&partial).and_then(|mut file| {
        file.write_all(bytes)?;
        // The other container may run as another user. Some file systems have no modes.
        let _ = file.set_permissions(Permissions::from_mode(0o644));
        drop(file);
        fs::rename(&partial, path)
    });
    result.inspect_err(|_| drop(fs::remove_file(&partial)))
}

pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

pub fn read_json<T: DeserializeOwned>(path: &Path) -> io::Result<Option<T>> {
    let Some((bytes, _)) = read(path)? else { return Ok(None) };
    match serde_json::from_slice(&bytes)? {
        Versioned { v: VERSION, content } => Ok(Some(content)),
        Versioned { v, .. } => Err(io::Error::other(format!("version {v} is not known"))),
    }
}

pub fn write_json(path: &Path, content: impl Serialize) -> io::Result<()> {
    write(path, &serde_json::to_vec(&Versioned { v: VERSION, content })?)
}
