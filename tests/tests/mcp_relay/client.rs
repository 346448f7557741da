//! A bare MCP client of any revision, which shows each message as it comes.

use std::io::{BufRead, BufReader, Read};

use outrigger_tests::{http, wait_until};
use reqwest::Method;
use reqwest::blocking::{RequestBuilder, Response};
use serde_json::{Value, json};

use crate::pod::MODERN;

pub const META: &str = "io.modelcontextprotocol/";

pub struct Client {
    pub url: String,
    pub version: &'static str,
    pub session: Option<String>,
    capabilities: Value,
}

/// The messages of one HTTP response, be it JSON or an event stream.
pub struct Messages {
    pub status: u16,
    is_stream: bool,
    body: BufReader<Response>,
}

impl Client {
    pub fn connect(url: &str, version: &'static str, capabilities: Value) -> Self {
        let mut client = Self { url: url.to_owned(), version, session: None, capabilities };
        if !client.is_modern() {
            let response = client.post("initialize", client.greeting()).send().unwrap();
            let session = response.headers().get("mcp-session-id").cloned();
            assert_eq!(Messages::of(response).result()["protocolVersion"], version);
            client.session = Some(session.unwrap().to_str().unwrap().to_owned());
            client.tell(json!({ "method": "notifications/initialized" }));
        }
        client
    }

    pub fn greeting(&self) -> Value {
        let info = json!({ "name": "test", "version": "1" });
        json!({ "protocolVersion": self.version, "capabilities": self.capabilities, "clientInfo": info })
    }

    pub fn is_modern(&self) -> bool {
        self.version == MODERN
    }

    pub fn http(&self, method: Method) -> RequestBuilder {
        let request = http()
            .request(method, &self.url)
            .header("accept", "application/json, text/event-stream")
            .header("mcp-protocol-version", self.version);
        self.session.iter().fold(request, |request, id| request.header("mcp-session-id", id))
    }

    /// A request, ready to send. Every one has the id 1, so that any mix-up of clients shows.
    pub fn post(&self, method: &str, mut params: Value) -> RequestBuilder {
        let mut request = self.http(Method::POST);
        if self.is_modern() {
            params["_meta"][format!("{META}protocolVersion")] = MODERN.into();
            params["_meta"][format!("{META}clientCapabilities")] = self.capabilities.clone();
            request = request.header("mcp-method", method);
            if let Some(name) = params["name"].as_str().or(params["uri"].as_str()) {
                request = request.header("mcp-name", name);
            }
        }
        request.json(&json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params }))
    }

    pub fn send(&self, method: &str, params: Value) -> Messages {
        Messages::of(self.post(method, params).send().unwrap())
    }

    /// Sends a notification or a response.
    pub fn tell(&self, mut message: Value) {
        message["jsonrpc"] = "2.0".into();
        assert_eq!(self.http(Method::POST).json(&message).send().unwrap().status(), 202);
    }

    pub fn begin(&self, tool: &str, arguments: Value) -> Messages {
        self.send("tools/call", json!({ "name": tool, "arguments": arguments }))
    }

    /// The text that a tool returns.
    #[track_caller]
    pub fn call(&self, tool: &str, arguments: Value) -> String {
        text(&self.begin(tool, arguments).result())
    }

    /// Starts the fixture's `wait`, and returns once it runs.
    pub fn begin_wait(&self, arguments: Value) -> Messages {
        let params =
            json!({ "name": "wait", "arguments": arguments, "_meta": { "progressToken": 1 } });
        let mut messages = self.send("tools/call", params);
        assert_eq!(messages.next().unwrap()["method"], "notifications/progress");
        messages
    }

    /// What the fixture says of its own state.
    pub fn inspect(&self) -> Value {
        serde_json::from_str(&self.call("inspect", json!({}))).unwrap()
    }

    #[track_caller]
    pub fn wait_for_state(&self, key: &str, wanted: Value) {
        wait_until(&format!("{key} to be {wanted}"), || self.inspect()[key] == wanted);
    }

    pub fn tools(&self) -> Vec<String> {
        let result = self.send("tools/list", json!({})).result();
        result["tools"]
            .as_array()
            .unwrap()
            .iter()
            .map(|tool| tool["name"].as_str().unwrap().to_owned())
            .collect()
    }

    /// Opens the stream of changes to tools and to `uris`, in the way of the client's era.
    pub fn listen(&self, uris: &[&str]) -> Messages {
        if self.is_modern() {
            let filter = json!({ "toolsListChanged": true, "resourceSubscriptions": uris });
            let mut stream = self.send("subscriptions/listen", json!({ "notifications": filter }));
            assert_eq!(
                stream.next().unwrap()["method"],
                "notifications/subscriptions/acknowledged"
            );
            return stream;
        }
        for uri in uris {
            self.send("resources/subscribe", json!({ "uri": uri })).result();
        }
        Messages::of(self.http(Method::GET).send().unwrap())
    }
}

pub fn text(result: &Value) -> String {
    result["content"][0]["text"].as_str().unwrap().to_owned()
}

impl Messages {
    pub fn of(response: Response) -> Self {
        let is_stream =
            response.headers().get("content-type").is_some_and(|kind| kind == "text/event-stream");
        Self { status: response.status().as_u16(), is_stream, body: BufReader::new(response) }
    }

    /// The next line of an event stream, comments included.
    pub fn line(&mut self) -> Option<String> {
        let mut line = String::new();
        (self.body.read_line(&mut line).unwrap() > 0).then(|| line.trim_end().to_owned())
    }

    /// The next message, as text.
    pub fn raw(&mut self) -> Option<String> {
        if !self.is_stream {
            let mut body = String::new();
            return (self.body.read_to_string(&mut body).unwrap() > 0).then_some(body);
        }
        // Keep-alives would defeat the client's own timeout.
        let deadline = std::time::Instant::now() + outrigger_tests::PATIENCE;
        loop {
            assert!(std::time::Instant::now() < deadline, "timed out waiting for a message");
            if let Some(data) = self.line()?.strip_prefix("data: ") {
                return Some(data.to_owned());
            }
        }
    }

    /// Skips to the next message with this method.
    #[track_caller]
    pub fn expect(&mut self, method: &str) -> Value {
        self.find(|message| message["method"] == method).unwrap()
    }

    #[track_caller]
    pub fn reply(mut self) -> Value {
        self.find(|message| message["method"].is_null()).unwrap()
    }

    #[track_caller]
    pub fn result(self) -> Value {
        let mut reply = self.reply();
        assert!(reply["result"].is_object(), "{reply}");
        reply["result"].take()
    }

    /// The message of the error that the request ends in.
    #[track_caller]
    pub fn error(self) -> String {
        let reply = self.reply();
        reply["error"]["message"].as_str().unwrap_or_else(|| panic!("no error: {reply}")).to_owned()
    }
}

impl Iterator for Messages {
    type Item = Value;

    fn next(&mut self) -> Option<Value> {
        self.raw().map(|text| serde_json::from_str(&text).unwrap())
    }
}
