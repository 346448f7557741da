//! A supervisor with a console, and the keys to it.

use std::path::{Path, PathBuf};
use std::process::Command;

use outrigger_tests::{Daemon, binary, command, fixture, http, run, tool};
use serde_json::Value;
use tempfile::TempDir;

use crate::client::Client;

pub const AGENT: &str = "agent-7";
pub const REASON: &str = "ticket 12";

pub struct Pod {
    pub daemon: Daemon,
    pub url: String,
    pub public_key: String,
    pub dir: TempDir,
}

/// `sandbox-supervisor console ...`, with the key in `dir`.
pub fn console(dir: &Path, arguments: &[&str]) -> Command {
    let mut console = command(binary("sandbox-supervisor"));
    console.current_dir(dir).arg("console").args(arguments);
    console
}

/// The binary with every folder inside `dir`, and no console key yet.
pub fn supervisor(dir: &Path) -> Command {
    let mut supervisor = command(binary("sandbox-supervisor"));
    supervisor
        .env("LISTEN_ADDR", "127.0.0.1:0")
        .env("AGENT_ID", AGENT)
        .env("SANDBOX_WORKSPACE_ROOT", dir.join("workspace"))
        .env("SANDBOX_RUNTIME_CACHE_ROOT", dir.join("cache"))
        .env("EXIT_CODE_FILE", dir.join("run/exit_code"));
    supervisor
}

/// PyJWT and `websockets`.
pub fn control_plane(arguments: &[&str]) -> String {
    let script = fixture("console/control_plane.py");
    run(command(tool("console", "python")).arg(script).args(arguments))
}

impl Pod {
    pub fn start(settings: &[(&str, &str)]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let public_key = run(&mut console(dir.path(), &["keygen"]));
        let mut supervisor = supervisor(dir.path());
        supervisor.env("CONSOLE_PUBLIC_KEY", &public_key).envs(settings.iter().copied());
        let daemon = Daemon::start(&mut supervisor);
        Self { url: daemon.ready("api"), daemon, public_key, dir }
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.dir.path().join(path)
    }

    pub fn token(&self, staff: &str, ttl: &str) -> String {
        let arguments =
            ["token", "--staff", staff, "--agent", AGENT, "--reason", REASON, "--ttl", ttl];
        run(&mut console(self.dir.path(), &arguments)).trim().to_owned()
    }

    pub fn try_attach(&self, staff: &str, query: &str) -> Result<Client, (u16, String)> {
        Client::connect(&self.url, &self.token(staff, "1h"), query)
    }

    #[track_caller]
    pub fn attach(&self, staff: &str, query: &str) -> Client {
        self.try_attach(staff, query).unwrap()
    }

    /// Attaches with ever longer tokens, until one has lasted long enough to get in.
    pub fn briefly<T>(&self, mut attach: impl FnMut(&str) -> Option<T>) -> T {
        let mut tokens =
            [2, 4, 8, 16, 32].into_iter().map(|s| self.token("staff-1", &s.to_string()));
        tokens.find_map(|token| attach(&token)).unwrap()
    }

    pub fn get(&self, path: &str) -> String {
        http().get(format!("{}{path}", self.url)).send().unwrap().text().unwrap()
    }

    /// The first audit record of this event.
    #[track_caller]
    pub fn record(&self, event: &str) -> Value {
        self.daemon.wait_for_audit(|record| record["event"] == event)
    }

    pub fn recording(&self) -> PathBuf {
        self.record("console_connect")["recording"].as_str().unwrap().into()
    }
}
