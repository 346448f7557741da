//! A long-running process that a test owns.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use crate::{http, wait_for, wait_until};

/// One of our binaries, or a real server. Dropping it ends it; a failing test prints its log.
pub struct Daemon {
    child: Child,
    name: String,
    output: TempDir,
}

impl Daemon {
    /// Starts `command` with its stdout and stderr kept in files.
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        let output = tempfile::tempdir().unwrap();
        let file = |name| File::create(output.path().join(name)).unwrap();
        let name = command.get_program().to_string_lossy().into_owned();
        match command.stdout(file("stdout")).stderr(file("stderr")).spawn() {
            Ok(child) => Self { child, name, output },
            Err(error) => panic!("starting {name}: {error}"),
        }
    }

    /// The process id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The address that our binary logged for a listener, such as `api` or `admin`.
    #[track_caller]
    pub fn addr(&self, listener: &str) -> SocketAddr {
        wait_for(&format!("the {listener} listener"), || {
            let alive = crate::procfs::alive(self.pid());
            let line = self.logs().into_iter().find(|line| line["listener"] == listener);
            assert!(alive || line.is_some(), "{} ended before it listened", self.name);
            line?["addr"].as_str()?.parse().ok()
        })
    }

    /// Waits until `/readyz` on a listener says 200, and returns the listener's base URL.
    #[track_caller]
    pub fn ready(&self, listener: &str) -> String {
        let base = format!("http://{}", self.addr(listener));
        wait_until("readiness", || {
            http().get(format!("{base}/readyz")).send().is_ok_and(|reply| reply.status() == 200)
        });
        base
    }

    /// All of stdout so far.
    pub fn stdout(&self) -> String {
        self.read("stdout")
    }

    /// All of stderr so far.
    pub fn stderr(&self) -> String {
        self.read("stderr")
    }

    /// The JSON log lines so far.
    pub fn logs(&self) -> Vec<Value> {
        json_lines(&self.stderr())
    }

    /// Waits until stderr holds `text`.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("{text:?} in the log"), || self.stderr().contains(text));
    }

    /// The audit records so far.
    pub fn audit(&self) -> Vec<Value> {
        json_lines(&self.stdout())
    }

    /// Waits for the first audit record that `wanted` accepts.
    #[track_caller]
    pub fn wait_for_audit(&self, wanted: impl Fn(&Value) -> bool) -> Value {
        wait_for("an audit record", || self.audit().into_iter().find(&wanted))
    }

    /// Sends a signal to the process.
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// How the process ended, if it has.
    pub fn exited(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    /// Waits for the process to end.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the process to end", || self.exited())
    }

    /// Sends SIGTERM and waits.
    #[track_caller]
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.wait()
    }

    fn read(&self, stream: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join(stream)).unwrap()).into_owned()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if self.exited().is_none() {
            // SIGTERM first, so that it can end its own children.
            self.signal(Signal::SIGTERM);
            let deadline = Instant::now() + Duration::from_secs(3);
            while self.exited().is_none() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(5));
            }
            let _ = self.child.kill();
            let _ = self.child.wait();
        }
        if std::thread::panicking() {
            let log = self.stderr();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("--- the end of {}'s stderr\n{tail}", self.name);
        }
    }
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}
