//! Clients that stop in mid-request or never read, on every listener.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};

use serde_json::{Value, json};

use crate::pod::{EGRESS_HTTP, EGRESS_SOCKS, Part};
use crate::world::PAGES;

#[derive(Clone, Copy, Debug)]
pub enum Stall {
    Requests,
    Replies,
}

impl Stall {
    /// The clients hang up when they are dropped. A binary that is down gets none.
    pub fn connect(self, origin: SocketAddr) -> Vec<TcpStream> {
        let openings = match self {
            Self::Requests => half_requests(),
            Self::Replies => large_requests(origin),
        };
        let open = |(addr, bytes): (&str, Vec<u8>)| {
            let mut client = TcpStream::connect(addr).ok()?;
            client.write_all(&bytes).ok().map(|()| client)
        };
        openings.into_iter().filter_map(open).collect()
    }
}

fn half_requests() -> Vec<(&'static str, Vec<u8>)> {
    let mut openings = vec![(EGRESS_SOCKS, vec![5, 2, 0]), (EGRESS_HTTP, b"CONNECT 127.0".into())];
    for part in Part::ALL {
        openings.extend([(part.addr(), Vec::new()), (part.addr(), b"GET /ready".into())]);
    }
    let routes = [
        (Part::Supervisor, "/exec"),
        (Part::Supervisor, "/mcp"),
        (Part::SessionProxy, "/exec"),
        (Part::Sync, "/sync"),
    ];
    for (part, path) in routes {
        let mut request = post(path, &json!({"direction": "both"}));
        request.truncate(request.len() - 5);
        openings.push((part.addr(), request));
    }
    openings
}

fn large_requests(origin: SocketAddr) -> Vec<(&'static str, Vec<u8>)> {
    // With no shell, whose death would leave it behind as a background job.
    let endless = json!({"command": ["yes"]});
    let params = json!({"name": "run_command", "arguments": {"command": "seq 100000"}});
    let call = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params});
    let page = PAGES[PAGES.len() - 1];
    let get = |prefix: &str| format!("GET {prefix}/{page} HTTP/1.1\r\nhost: {origin}\r\n\r\n");
    let socks = [&[5, 1, 0, 5, 1, 0, 1, 127, 0, 0, 1][..], &origin.port().to_be_bytes()].concat();
    vec![
        (Part::Supervisor.addr(), post("/exec", &endless)),
        (Part::Supervisor.addr(), post("/mcp", &call)),
        (Part::Supervisor.addr(), request("GET /mcp", "accept: text/event-stream", "")),
        (Part::SessionProxy.addr(), post("/exec", &endless)),
        (EGRESS_HTTP, get(&format!("http://{origin}")).into()),
        (EGRESS_HTTP, format!("CONNECT {origin} HTTP/1.1\r\n\r\n{}", get("")).into()),
        (EGRESS_SOCKS, [socks, get("").into()].concat()),
    ]
}

fn post(path: &str, body: &Value) -> Vec<u8> {
    let body = body.to_string();
    request(&format!("POST {path}"), &format!("content-length: {}", body.len()), &body)
}

fn request(line: &str, field: &str, body: &str) -> Vec<u8> {
    format!("{line} HTTP/1.1\r\nhost: localhost\r\n{field}\r\n\r\n{body}").into()
}
