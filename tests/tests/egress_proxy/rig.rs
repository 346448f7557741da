//! The proxy under test, and the ways to ask it for something.

use std::fmt::Display;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use outrigger_tests::{Daemon, binary, command, http, wait_for};
use serde_json::Value;

use crate::wire::{Server, Wire, socks_request};

pub const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

#[derive(Clone, Copy, Debug)]
pub enum Listener {
    Http,
    Socks,
}

pub const LISTENERS: [Listener; 2] = [Listener::Http, Listener::Socks];

pub struct Proxy {
    pub daemon: Daemon,
    pub http: SocketAddr,
    pub socks: SocketAddr,
}

/// Free ports, and leave to reach 127.0.0.1, unless `settings` say otherwise.
pub fn configure(command: &mut Command, settings: &[(&str, &str)]) {
    command.envs(["HTTP_LISTEN_PORT", "SOCKS_LISTEN_PORT", "ADMIN_ADDR"].map(|name| (name, "0")));
    command.env("ALLOW_CIDRS", "127.0.0.1").envs(settings.iter().copied());
}

impl Proxy {
    pub fn start(settings: &[(&str, &str)]) -> Self {
        Self::start_as(command(binary("egress-proxy")), settings)
    }

    pub fn start_as(mut command: Command, settings: &[(&str, &str)]) -> Self {
        configure(&mut command, settings);
        let daemon = Daemon::start(&mut command);
        Self { http: daemon.addr("http"), socks: daemon.addr("socks"), daemon }
    }

    /// Sends `bytes` on a new connection to the HTTP listener.
    pub fn send(&self, bytes: impl AsRef<[u8]>) -> Wire {
        let mut client = Wire::connect(self.http);
        client.send(bytes);
        client
    }

    pub fn get(&self, target: impl Display) -> Wire {
        self.send(get(target))
    }

    /// Asks for a tunnel, with `early` in the same write, and leaves the answer unread.
    pub fn ask_with(&self, listener: Listener, target: impl Display, early: &[u8]) -> Wire {
        match listener {
            Listener::Http => {
                self.send([format!("CONNECT {target} HTTP/1.1\r\n\r\n").as_bytes(), early].concat())
            }
            Listener::Socks => {
                let mut client = Wire::connect(self.socks);
                client.send([5, 1, 0]).expect([5, 0]);
                client.send([&socks_request(&target.to_string()), early].concat());
                client
            }
        }
    }

    pub fn ask(&self, listener: Listener, target: impl Display) -> Wire {
        self.ask_with(listener, target, b"")
    }

    /// The client's and the origin's end of a new tunnel to `NAME.localhost`.
    #[track_caller]
    pub fn tunnel(&self, listener: Listener, origin: &Server, name: &str) -> (Wire, Wire) {
        let mut client = self.ask(listener, origin.named(name));
        listener.expect_open(&mut client);
        (client, origin.accept())
    }

    /// Waits for the audit record with this index.
    #[track_caller]
    pub fn record(&self, index: usize) -> Value {
        wait_for("an audit record", || self.daemon.audit().into_iter().nth(index))
    }

    /// The value of a series, written without its `outrigger_egress_`.
    pub fn metric(&self, series: &str) -> Option<u64> {
        let url = format!("http://{}/metrics", self.daemon.addr("admin"));
        let text = http().get(url).send().unwrap().text().unwrap();
        let prefix = format!("outrigger_egress_{series} ");
        text.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
    }
}

impl Listener {
    #[track_caller]
    pub fn expect_open(self, client: &mut Wire) {
        match self {
            Self::Http => client.expect_status(200),
            Self::Socks => client.expect_reply(0),
        };
    }
}

pub fn get(target: impl Display) -> String {
    format!("GET http://{target}/ HTTP/1.1\r\n\r\n")
}

/// Replaces a file in one step, as the kubelet does.
pub fn replace(path: &Path, content: impl AsRef<[u8]>) {
    let staged = path.with_extension("new");
    std::fs::write(&staged, content).unwrap();
    std::fs::rename(staged, path).unwrap();
}

/// Asserts that `record` has each field of `expected`.
#[track_caller]
pub fn assert_fields(record: &Value, expected: Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&record[name], value, "{name} in {record}");
    }
}
