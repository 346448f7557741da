//! A supervisor with folders of its own, called as the control plane calls it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};

use base64::prelude::*;
use outrigger_tests::{Daemon, binary, command, http};
use reqwest::blocking::RequestBuilder;
use ring::digest::{SHA256, digest};
use serde_json::{Value, json};
use tempfile::TempDir;

pub const TOKEN: &str = "test-token";
pub const LAYOUT: &str = "SANDBOX_AGENT_WORKSPACE_LAYOUT";
pub const CAP: &str = "SANDBOX_WORKSPACE_MAX_BYTES";
pub const SQLITE: &str = ".gobii/internal/custom_tool_agent_state.sqlite3";

pub struct Pod {
    pub daemon: Daemon,
    pub url: String,
    pub dir: TempDir,
}

/// A push's reply: the content of each path, or `None` for a deletion.
pub struct Pushed {
    pub changes: BTreeMap<String, Option<String>>,
    pub timestamp: Value,
    pub reply: Value,
}

pub fn supervisor(dir: &Path) -> Command {
    let mut supervisor = command(binary("sandbox-supervisor"));
    supervisor
        .env("LISTEN_ADDR", "127.0.0.1:0")
        .env("SANDBOX_COMPUTE_API_TOKEN", TOKEN)
        .env(LAYOUT, "isolated")
        .env("SANDBOX_WORKSPACE_ROOT", dir.join("workspace"))
        .env("SANDBOX_RUNTIME_CACHE_ROOT", dir.join("cache"))
        .env("EXIT_CODE_FILE", dir.join("run/exit_code"));
    supervisor
}

impl Pod {
    pub fn start(settings: &[(&str, &str)]) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), settings)
    }

    pub fn start_in(dir: TempDir, settings: &[(&str, &str)]) -> Self {
        let daemon = Daemon::start(supervisor(dir.path()).envs(settings.iter().copied()));
        Self { url: daemon.ready("api"), daemon, dir }
    }

    pub fn restart(mut self) -> Self {
        self.daemon.stop();
        Self::start_in(self.dir, &[])
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.dir.path().join("workspace").join(path)
    }

    pub fn read(&self, path: &str) -> Option<String> {
        fs::read_to_string(self.path(path)).ok()
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        fs::write(self.path(path), content).unwrap();
    }

    /// Writes a file whose mtime is `seconds` after the epoch.
    pub fn write_at(&self, path: &str, content: &str, seconds: u64) {
        self.write(path, content);
        self.set_mtime(path, SystemTime::UNIX_EPOCH + Duration::from_secs(seconds));
    }

    pub fn set_mtime(&self, path: &str, time: SystemTime) {
        fs::File::open(self.path(path)).unwrap().set_modified(time).unwrap();
    }

    /// With no token.
    pub fn bare(&self, route: &str) -> RequestBuilder {
        http().post(format!("{}/sandbox/compute/{route}", self.url))
    }

    pub fn post(&self, route: &str) -> RequestBuilder {
        self.bare(route).header("x-sandbox-compute-token", TOKEN)
    }

    /// Calls for the agent `a1`, unless the request names another.
    #[track_caller]
    pub fn call(&self, route: &str, mut request: Value) -> Value {
        request.as_object_mut().unwrap().entry("agent_id").or_insert("a1".into());
        let response = self.post(route).json(&request).send().unwrap();
        assert_eq!(response.status(), 200);
        response.json().unwrap()
    }

    /// The stdout of a command that must succeed.
    #[track_caller]
    pub fn sh(&self, command: &str) -> String {
        text(&ok(self.call("run_command", json!({ "command": command }))), "stdout").into()
    }

    pub fn tool(&self, name: &str, params: Value) -> Value {
        self.call("tool_request", json!({ "tool_name": name, "params": params }))
    }

    pub fn pull(&self, files: Value) -> Value {
        self.call("sync_filespace", json!({ "direction": "pull", "files": files }))
    }

    #[track_caller]
    pub fn push(&self, since: &Value) -> Pushed {
        self.push_with(json!({ "since": since }))
    }

    #[track_caller]
    pub fn push_with(&self, mut request: Value) -> Pushed {
        request["direction"] = "push".into();
        let reply = ok(self.call("sync_filespace", request));
        let mut changes = BTreeMap::new();
        for change in reply["changes"].as_array().unwrap() {
            let content = (change["is_deleted"] != true).then(|| {
                let bytes = BASE64_STANDARD.decode(text(change, "content_b64")).unwrap();
                assert_eq!(change["checksum_sha256"], sha256(&bytes));
                String::from_utf8(bytes).unwrap()
            });
            assert_eq!(changes.insert(text(change, "path").into(), content), None, "{reply}");
        }
        Pushed { changes, timestamp: reply["sync_timestamp"].clone(), reply }
    }
}

impl Pushed {
    /// Such as `/a=text -/gone`.
    pub fn summary(&self) -> String {
        let changes = self.changes.iter().map(|(path, content)| match content {
            Some(content) => format!("{path}={content}"),
            None => format!("-{path}"),
        });
        changes.collect::<Vec<_>>().join(" ")
    }
}

/// A file as a pull lists it.
pub fn entry(path: &str, content: &str, updated_at: impl Into<Value>) -> Value {
    json!({
        "path": path,
        "content_b64": BASE64_STANDARD.encode(content),
        "checksum_sha256": sha256(content),
        "updated_at": updated_at.into(),
    })
}

pub fn deletion(path: &str, updated_at: impl Into<Value>) -> Value {
    json!({ "path": path, "is_deleted": true, "updated_at": updated_at.into() })
}

/// A pull's `applied`, `skipped` and `conflicts`.
#[track_caller]
pub fn counts(reply: Value) -> [u64; 3] {
    let reply = ok(reply);
    ["applied", "skipped", "conflicts"].map(|name| reply[name].as_u64().unwrap())
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    outrigger_service::text::hex(digest(&SHA256, bytes.as_ref()).as_ref())
}

#[track_caller]
pub fn ok(reply: Value) -> Value {
    assert_eq!(reply["status"], "ok", "{reply}");
    reply
}

/// The `message` of a reply that must be an error.
#[track_caller]
pub fn error(reply: &Value) -> &str {
    assert_eq!(reply["status"], "error", "{reply}");
    text(reply, "message")
}

#[track_caller]
pub fn text<'a>(reply: &'a Value, field: &str) -> &'a str {
    reply[field].as_str().unwrap_or_else(|| panic!("no {field} in {reply}"))
}
