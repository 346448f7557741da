//! A supervisor with folders of its own.

use std::path::PathBuf;

use outrigger_tests::{Daemon, binary, command};
use tempfile::TempDir;

pub const TOKEN: &str = "test-token";

pub struct Sandbox {
    pub daemon: Daemon,
    pub url: String,
    pub workspace: PathBuf,
    _dir: TempDir,
}

impl Sandbox {
    pub fn start(cap: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let folders = [
            ("SANDBOX_WORKSPACE_ROOT", "workspace"),
            ("SANDBOX_RUNTIME_CACHE_ROOT", "cache"),
            ("EXIT_CODE_FILE", "exit_code"),
        ];
        let daemon = Daemon::start(
            command(binary("sandbox-supervisor"))
                .envs(folders.map(|(setting, name)| (setting, dir.path().join(name))))
                .envs([("LISTEN_ADDR", "127.0.0.1:0"), ("SANDBOX_COMPUTE_API_TOKEN", TOKEN)])
                .env("SANDBOX_WORKSPACE_MAX_BYTES", cap),
        );
        let (url, workspace) = (daemon.ready("api"), dir.path().join("workspace"));
        Self { daemon, url, workspace, _dir: dir }
    }

    /// What is at the top of the workspace, temporary files too.
    pub fn names(&self) -> Vec<String> {
        let entries = std::fs::read_dir(&self.workspace).unwrap().flatten();
        entries.map(|entry| entry.file_name().to_string_lossy().into()).collect()
    }
}
