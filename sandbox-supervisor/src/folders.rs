//! Chooses the workspace and the runtime cache, also outside a container.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access, geteuid};
use outrigger_service::Reader;

pub const WORKSPACE: &str = "SANDBOX_WORKSPACE_ROOT";
pub const CACHE: &str = "SANDBOX_RUNTIME_CACHE_ROOT";

/// A folder as the settings name it. Only a default may be given up for another.
pub struct Wanted {
    setting: &'static str,
    path: PathBuf,
    is_default: bool,
}

/// A folder that exists and can be written to.
#[derive(Clone)]
pub struct Folder {
    pub path: PathBuf,
    /// Why it is not the default, to be logged.
    pub notice: Option<String>,
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("using the folder {path}: {cause}; mount a writable volume there, or set {setting}")]
pub struct FolderError {
    setting: &'static str,
    path: PathBuf,
    cause: String,
}

impl Wanted {
    pub fn read(
        reader: &mut Reader,
        setting: &'static str,
        default: &'static str,
        help: &str,
    ) -> Self {
        Self {
            setting,
            path: reader.get(setting, default, help),
            is_default: !reader.is_set(setting),
        }
    }

    fn or_else(&self, other: impl FnOnce() -> Option<PathBuf>) -> Result<Folder, FolderError> {
        let Self { setting, path, is_default } = self;
        let cause = match make(path) {
            Ok(path) => return Ok(Folder { path, notice: None }),
            Err(error) => error.to_string(),
        };
        let Some(other) = is_default.then(other).flatten() else {
            return Err(FolderError { setting, path: path.clone(), cause });
        };
        let (path, instead) = (path.display(), other.display());
        let notice = format!("{path}: {cause}; using {instead} instead; set {setting} to choose");
        Ok(Folder { path: other, notice: Some(notice) })
    }
}

/// The workspace. On a person's own machine, that is a lasting folder in their home.
pub fn workspace(wanted: &Wanted) -> Result<Folder, FolderError> {
    wanted.or_else(|| {
        // A volume that is there but unwritable is a mistake. Going round it would lose files.
        if wanted.path.exists() {
            return None;
        }
        let data =
            variable("XDG_DATA_HOME").or(variable("HOME").map(|home| home.join(".local/share")));
        make(&data?.join("outrigger/workspace")).ok()
    })
}

/// The workspace, or else a folder in the cache, for a run that keeps nothing.
pub fn workspace_or_scratch(wanted: &Wanted, cache: &Folder) -> Result<Folder, FolderError> {
    wanted.or_else(|| make(&cache.path.join("workspace")).ok())
}

/// The runtime cache. `/dev/shm` is the one writable place in a read-only container.
pub fn cache(wanted: &Wanted) -> Result<Folder, FolderError> {
    let name = format!("outrigger-{}", geteuid());
    let shared = [std::env::temp_dir(), "/dev/shm".into()];
    wanted.or_else(|| shared.iter().find_map(|shared| make_private(&shared.join(&name))))
}

pub fn is_writable(path: &Path) -> bool {
    path.is_dir() && access(path, AccessFlags::W_OK).is_ok()
}

/// A variable that holds an absolute path.
pub fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute())
}

fn make(path: &Path) -> io::Result<PathBuf> {
    fs::create_dir_all(path)?;
    access(path, AccessFlags::W_OK | AccessFlags::X_OK)?;
    std::path::absolute(path)
}

/// In a folder that all users share, another could have put something under our name.
fn make_private(path: &Path) -> Option<PathBuf> {
    let _ = DirBuilder::new().mode(0o700).create(path);
    let found = path.symlink_metadata().ok()?;
    let ours = found.is_dir() && found.uid() == geteuid().as_raw() && found.mode() & 0o022 == 0;
    (ours && is_writable(path)).then(|| path.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nobody can make a folder below a file.
    fn impossible(is_default: bool) -> Wanted {
        Wanted { setting: CACHE, path: "/dev/null/cache".into(), is_default }
    }

    #[test]
    fn a_default_gives_way_and_says_so() {
        let folder = impossible(true).or_else(|| Some("/other".into())).unwrap();
        assert_eq!(folder.path, Path::new("/other"));
        let notice = folder.notice.unwrap();
        assert!(notice.contains("/dev/null/cache") && notice.contains("using /other"), "{notice}");
    }

    #[test]
    fn a_folder_that_was_asked_for_never_gives_way() {
        let error = impossible(false).or_else(|| Some("/other".into())).err().unwrap();
        assert!(error.to_string().contains(CACHE));
    }

    #[test]
    fn a_link_under_our_name_is_not_used() {
        let shared = tempfile::tempdir().unwrap();
        let (link, real) = (shared.path().join("link"), shared.path().join("real"));
        assert_eq!(make_private(&real), Some(real.clone()));
        std::os::unix::fs::symlink(&real, &link).unwrap();
        assert_eq!(make_private(&link), None);
    }
}
