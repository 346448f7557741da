//! A folder with mount and PID namespaces of its own, for a runtime to live in.
//!
//! Runtimes detach their helpers and keep state under `/run`. Here the kernel clears all of it away
//! once the first process ends, and that process ends when its stdin does. So a runtime in a
//! `static`, or one whose test was killed, is removed too.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use crate::{command, procfs, wait_until};

/// `$1` is the folder, and `$2` is the script inside. The folder's name is also its cgroup's.
const OUTSIDE: &str = r#"
unshare --mount --pid --fork --mount-proc catatonit -- sh -ec "$2" sh "$1" || exit
for group in /sys/fs/cgroup/"${1##*/}" /sys/fs/cgroup/*/"${1##*/}"; do
    [ -d "$group" ] && find "$group" -depth -type d -delete
done
rm -rf "$1"
"#;

const INSIDE: &str = r#"
mount -t tmpfs -o mode=755 tmpfs /run
mount -t tmpfs tmpfs /dev/shm
mkdir -p /var/lib/containers
mount -t tmpfs tmpfs /var/lib/containers
: > "$1/ready"
cat > /dev/null
timeout 60 sh "$1/teardown" || true
"#;

pub(super) struct Enclosure {
    dir: PathBuf,
    janitor: Child,
    /// The process that made the namespaces.
    unshare: u32,
}

impl Enclosure {
    #[track_caller]
    pub fn new() -> Self {
        assert!(nix::unistd::geteuid().is_root(), "containers need root; run make test-system");
        let dir = tempfile::Builder::new().prefix("outrigger-").tempdir().unwrap().keep();
        // A container's user must be able to reach its own files.
        fs::set_permissions(&dir, fs::Permissions::from_mode(0o711)).unwrap();
        let mut janitor = command("sh");
        janitor.args(["-c", OUTSIDE, "sh"]).arg(&dir).arg(INSIDE).stdin(Stdio::piped());
        janitor.stdout(Stdio::null()).stderr(File::create(dir.join("log")).unwrap());
        // In a group of its own, it survives a Ctrl-C to clean up.
        let mut janitor = janitor.process_group(0).spawn().unwrap();
        wait_until("the runtime's namespaces", || {
            let failed = janitor.try_wait().unwrap().is_some();
            assert!(!failed, "no namespaces: {}", fs::read_to_string(dir.join("log")).unwrap());
            dir.join("ready").exists()
        });
        Self { unshare: procfs::descendants(janitor.id())[0], dir, janitor }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// A cgroup that is removed with the enclosure.
    pub fn cgroup(&self) -> String {
        format!("/{}", self.dir.file_name().unwrap().display())
    }

    /// Writes a shell script into the folder.
    pub fn script(&self, name: &str, body: &str) -> PathBuf {
        // A child writes it: a file that this process has open for writing can be held by another
        // test's fork, and running it then fails with ETXTBSY.
        let path = self.dir.join(name);
        let write = r#"printf '#!/bin/sh\n%s\n' "$1" > "$2" && chmod 755 "$2""#;
        crate::run(command("sh").args(["-c", write, "sh", body]).arg(&path));
        path
    }

    /// Writes a program that runs the shell words `program` inside, with its own arguments added.
    pub fn entrance(&self, name: &str, program: &str) -> PathBuf {
        let own = format!("/proc/{}/ns", self.unshare);
        let enter = format!("nsenter --mount={own}/mnt --pid={own}/pid_for_children");
        self.script(name, &format!(r#"exec {enter} env -C "$PWD" {program} "$@""#))
    }

    /// Sets a script to run inside, just before the end.
    pub fn on_teardown(&self, body: &str) {
        self.script("teardown", body);
    }
}

impl Drop for Enclosure {
    fn drop(&mut self) {
        // This closes its stdin first.
        let _ = self.janitor.wait();
    }
}

/// A path as one shell word.
pub(super) fn quote(path: &Path) -> String {
    format!("'{}'", path.to_str().unwrap().replace('\'', r"'\''"))
}
