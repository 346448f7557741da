//! A running binary, and what was said to it and by it.

use std::path::Path;
use std::process::Command;

use outrigger_tests::{Daemon, binary, command, http, wait_until};
use reqwest::blocking::RequestBuilder;
use serde_json::{Map, Value, json};
use tempfile::TempDir;

pub const TOKEN: &str = "a-token-for-tests";

pub struct Recorder {
    name: &'static str,
    _daemon: Daemon,
    url: String,
    pub dir: TempDir,
    exchanges: Vec<Value>,
}

impl Recorder {
    /// Starts a binary in a folder of its own.
    pub fn start(
        name: &'static str,
        listener: &str,
        set: impl FnOnce(&mut Command, &Path),
    ) -> Self {
        let (dir, mut command) = (tempfile::tempdir().unwrap(), command(binary(name)));
        command.envs(["LISTEN_ADDR", "ADMIN_ADDR"].map(|name| (name, "127.0.0.1:0")));
        set(command.current_dir(&dir), dir.path());
        let daemon = Daemon::start(&mut command);
        let url = format!("http://{}", daemon.addr(listener));
        Self { name, _daemon: daemon, url, dir, exchanges: Vec::new() }
    }

    /// Waits for `/readyz` to give `readiness`, and calls the routes that every binary has.
    pub fn probed(mut self, readiness: u16) -> Self {
        let ask = || http().get(format!("{}/readyz", self.url)).send();
        wait_until("/readyz", || ask().is_ok_and(|reply| reply.status() == readiness));
        self.call(200, "GET /healthz");
        self.call(readiness, "GET /readyz");
        self.call(200, "GET /metrics");
        self
    }

    /// `route` is a method and a path. Returns the reply, if it is JSON.
    pub fn call(&mut self, status: u16, route: &str) -> Value {
        self.send(status, route, |request| request.bearer_auth(TOKEN))
    }

    pub fn json(&mut self, status: u16, route: &str, body: Value) -> Value {
        self.send(status, route, |request| request.bearer_auth(TOKEN).json(&body))
    }

    pub fn send(
        &mut self,
        status: u16,
        route: &str,
        build: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Value {
        let (method, path) = route.split_once(' ').unwrap();
        let request = http().request(method.parse().unwrap(), format!("{}{path}", self.url));
        let request = build(request).build().unwrap();
        let sent = request.body().and_then(|body| serde_json::from_slice(body.as_bytes()?).ok());
        let reply = http().execute(request).unwrap();
        let headers = reply.headers().iter();
        let headers: Map<_, _> =
            headers.map(|(name, value)| (name.to_string(), value.to_str().ok().into())).collect();
        let (got, body) = (reply.status(), reply.text().unwrap());
        assert_eq!(got, status, "{} {route}: {body}", self.name);
        self.exchanges.push(json!({
            "binary": self.name, "method": method, "path": path, "request": sent.unwrap_or(Value::Null),
            "status": status, "headers": headers, "body": body,
        }));
        serde_json::from_str(&body).unwrap_or_default()
    }

    pub fn finish(self) -> Vec<Value> {
        self.exchanges
    }
}
