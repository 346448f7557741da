//! A plain WebSocket client. It answers pings only while it reads.

use std::net::TcpStream;
use std::time::Instant;

use outrigger_tests::PATIENCE;
use serde_json::Value;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{self, Error, HandshakeError, Message, WebSocket};

#[derive(Debug)]
pub struct Client {
    pub socket: WebSocket<TcpStream>,
    pub hello: Value,
    pub output: Vec<u8>,
    notices: Vec<Value>,
}

impl Client {
    /// A refusal is its status and its body.
    pub fn connect(url: &str, token: &str, query: &str) -> Result<Self, (u16, String)> {
        let address = url.strip_prefix("http://").unwrap();
        let mut request = format!("ws://{address}/console?{query}").into_client_request().unwrap();
        request.headers_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        let socket = match tungstenite::client(request, stream) {
            Ok((socket, _)) => socket,
            Err(HandshakeError::Failure(Error::Http(reply))) => {
                let body = reply.body().clone().unwrap_or_default();
                return Err((reply.status().as_u16(), String::from_utf8(body).unwrap()));
            }
            Err(error) => panic!("connecting: {error}"),
        };
        let mut client = Self { socket, hello: Value::Null, output: vec![], notices: vec![] };
        client.hello = client.notice("hello");
        Ok(client)
    }

    pub fn send(&mut self, message: impl Into<Message>) {
        self.socket.send(message.into()).unwrap();
    }

    pub fn press(&mut self, keys: &str) {
        self.send(keys.as_bytes());
    }

    /// Types a command, and returns what is shown until it has ended.
    #[track_caller]
    pub fn run(&mut self, command: &str) -> String {
        let start = self.output.len();
        self.press(&format!("{command}; echo ran-$((40+2))\r"));
        self.read_until(command, |client| {
            let fresh = start.max(client.output.len().saturating_sub(64 << 10));
            String::from_utf8_lossy(&client.output[fresh..]).contains("ran-42")
        });
        String::from_utf8_lossy(&self.output[start..]).into_owned()
    }

    /// The number that a command leaves in `variable`.
    #[track_caller]
    pub fn number(&mut self, command: &str, variable: &str) -> u32 {
        let shown = self.run(&format!("{command} printf '%s=%s.' number {variable}"));
        shown.split("number=").nth(1).unwrap().split('.').next().unwrap().parse().unwrap()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.output).into_owned()
    }

    #[track_caller]
    pub fn wait_for_text(&mut self, text: &str) {
        self.read_until(text, |client| client.text().contains(text));
    }

    /// Takes the next notice of this type.
    #[track_caller]
    pub fn notice(&mut self, kind: &str) -> Value {
        let find = |client: &Self| client.notices.iter().position(|notice| notice["type"] == kind);
        self.read_until(kind, |client| find(client).is_some());
        self.notices.remove(find(self).unwrap())
    }

    /// The query that takes up where this connection is.
    pub fn resume(&self) -> String {
        let offset = self.hello["offset"].as_u64().unwrap() + self.output.len() as u64;
        let (terminal, number) = (self.hello["terminal"].as_str(), &self.hello["connection"]);
        format!("terminal={}&offset={offset}&replaces={number}", terminal.unwrap())
    }

    pub fn leave(mut self) {
        self.socket.close(None).unwrap();
        while self.socket.read().is_ok() {}
    }

    #[track_caller]
    fn read_until(&mut self, what: &str, reached: impl Fn(&Self) -> bool) {
        let started = Instant::now();
        while !reached(self) {
            match self.socket.read() {
                Ok(Message::Binary(bytes)) => self.output.extend(bytes),
                Ok(Message::Text(json)) => self.notices.push(serde_json::from_str(&json).unwrap()),
                Ok(_) if started.elapsed() < PATIENCE => {}
                other => {
                    let tail = &self.output[self.output.len().saturating_sub(1000)..];
                    let tail = String::from_utf8_lossy(tail);
                    panic!("waiting for {what}: {other:?} after {:?}\n{tail}", self.notices);
                }
            }
        }
    }
}
