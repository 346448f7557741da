//! Unary gRPC calls to the Container Runtime Interface.
//!
//! The rig needs a few fields of a few messages, so it numbers them by hand. Generated bindings
//! would cost every test build minutes.

use std::error::Error;
use std::path::Path;

use tokio::net::UnixStream;

use crate::PATIENCE;

/// A protobuf message.
#[derive(Clone, Default)]
pub(super) struct Message(Vec<u8>);

impl Message {
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an integer, a boolean or an enum.
    pub fn number(self, field: u64, value: impl Into<u64>) -> Self {
        self.varint(field << 3).varint(value.into())
    }

    /// Adds a string or a message.
    pub fn with(self, field: u64, value: impl AsRef<[u8]>) -> Self {
        let value = value.as_ref();
        let mut message = self.varint(field << 3 | 2).varint(value.len() as u64);
        message.0.extend(value);
        message
    }

    /// Adds a repeated field.
    pub fn each(self, field: u64, values: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        values.into_iter().fold(self, |message, value| message.with(field, value))
    }

    /// A string field; empty if it is absent.
    pub fn text(&self, field: u64) -> String {
        String::from_utf8_lossy(self.find(field).1).into_owned()
    }

    /// An integer field, or the length of another; 0 if it is absent.
    pub fn integer(&self, field: u64) -> u64 {
        self.find(field).0
    }

    fn varint(mut self, mut value: u64) -> Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
        self
    }

    /// The replies that the rig reads hold only varints and length-prefixed fields.
    fn find(&self, field: u64) -> (u64, &[u8]) {
        let mut rest = &self.0[..];
        while !rest.is_empty() {
            let (tag, number) = (take_varint(&mut rest), take_varint(&mut rest));
            let bytes = rest.split_off(..if tag & 7 == 2 { number as usize } else { 0 }).unwrap();
            if tag >> 3 == field {
                return (number, bytes);
            }
        }
        (0, &[])
    }
}

impl AsRef<[u8]> for Message {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

fn take_varint(bytes: &mut &[u8]) -> u64 {
    let length = bytes.iter().position(|byte| byte & 0x80 == 0).unwrap() + 1;
    let groups = bytes.split_off(..length).unwrap().iter().rev();
    groups.fold(0, |value, byte| value << 7 | u64::from(byte & 0x7f))
}

/// Calls a method such as `RuntimeService/Exec`.
pub(super) fn call(socket: &Path, method: &str, request: &Message) -> Result<Message, String> {
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let exchange =
            async { tokio::time::timeout(PATIENCE, exchange(socket, method, request)).await? };
        runtime.block_on(exchange).map_err(|error| format!("{method}: {error}"))
    };
    // A thread of its own, since the caller may be inside another runtime.
    std::thread::scope(|scope| scope.spawn(run).join().unwrap())
}

async fn exchange(
    socket: &Path,
    method: &str,
    request: &Message,
) -> Result<Message, Box<dyn Error>> {
    let (client, connection) = h2::client::handshake(UnixStream::connect(socket).await?).await?;
    tokio::spawn(connection);
    let head = http::Request::post(format!("http://localhost/runtime.v1.{method}"));
    let head = head.header("content-type", "application/grpc").header("te", "trailers").body(())?;
    let (response, mut body) = client.ready().await?.send_request(head, false)?;
    let length = (request.0.len() as u32).to_be_bytes();
    body.send_data([&[0][..], &length, &request.0].concat().into(), true)?;
    let (head, mut body) = response.await?.into_parts();
    let mut reply = Vec::new();
    while let Some(data) = body.data().await.transpose()? {
        body.flow_control().release_capacity(data.len())?;
        reply.extend(data);
    }
    let outcome = body.trailers().await?.unwrap_or(head.headers);
    match outcome.get("grpc-status") {
        // Five bytes say that it is not compressed, and its length.
        Some(status) if status == "0" => Ok(Message(reply.split_off(5))),
        _ => Err(outcome.get("grpc-message").ok_or("no status")?.to_str()?.into()),
    }
}
