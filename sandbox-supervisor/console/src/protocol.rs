//! What the two ends say to each other. Binary messages are the terminal's bytes; text is JSON.

use outrigger_process::TerminalSize;
use serde::{Deserialize, Serialize};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;

pub const SUBPROTOCOL: &str = "outrigger.console.v1";
pub const MAX_MESSAGE_BYTES: usize = 1 << 20;
/// A peer that is silent for this many ping intervals is taken for dead.
pub const MISSED_PINGS: u32 = 3;

/// The query of `GET /console`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Options {
    pub columns: u16,
    pub rows: u16,
    /// Never take the seat, and open no terminal.
    pub watch: bool,
    /// Attach to this terminal or to none.
    pub terminal: Option<String>,
    /// How much of that terminal's output the client has.
    pub offset: u64,
    /// The client's earlier connection, which may not be known to be dead yet.
    pub replaces: Option<u64>,
}

/// From a client.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Control {
    Resize {
        columns: u16,
        rows: u16,
    },
    /// From a later version.
    #[serde(other)]
    Unknown,
}

/// From the server.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Notice {
    /// The first message. The output that follows starts at `offset`.
    Hello {
        terminal: String,
        connection: u64,
        offset: u64,
        /// How much of that output is from before this connection.
        replay_bytes: u64,
        expires_at: String,
        ping_ms: u64,
        reattach_ms: u64,
    },
    /// Whether this client types, and who does.
    Seat { typing: bool, staff_id: Option<String> },
    /// Output that is no longer held was left out here.
    Gap { bytes: u64 },
    /// The last message.
    End { cause: String, message: String, exit_code: Option<i32> },
    /// From a later version.
    #[serde(other)]
    Unknown,
}

/// Why a connection or the terminal ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error("the shell exited with code {0}")]
    Exited(i32),
    #[error("the sandbox is stopping")]
    Stopping,
    #[error("nobody came back within CONSOLE_REATTACH_SECONDS")]
    Abandoned,
    /// The recording or the audit log failed, or the shell did not start.
    #[error("{0}")]
    Failed(String),
    #[error("the token has expired")]
    Expired,
    #[error("the client left")]
    Left,
    #[error("the connection was lost")]
    Dropped,
    #[error("{MISSED_PINGS} pings went unanswered")]
    Unresponsive,
    #[error("a newer connection has taken this one's place")]
    Replaced,
    #[error("{0}")]
    BadInput(String),
}

impl Cause {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Exited(_) => "exited",
            Self::Stopping => "stopping",
            Self::Abandoned => "abandoned",
            Self::Failed(_) => "failed",
            Self::Expired => "expired",
            Self::Left => "left",
            Self::Dropped => "dropped",
            Self::Unresponsive => "unresponsive",
            Self::Replaced => "replaced",
            Self::BadInput(_) => "bad_input",
        }
    }

    pub fn exit_code(&self) -> Option<i32> {
        if let Self::Exited(code) = self { Some(*code) } else { None }
    }
}

/// `None` for a size with a zero in it, which is what a client that has no terminal reports.
pub fn size(columns: u16, rows: u16) -> Option<TerminalSize> {
    (columns > 0 && rows > 0).then_some(TerminalSize { columns, rows })
}

pub fn text(message: &impl Serialize) -> Message {
    Message::text(serde_json::json!(message).to_string())
}

pub fn socket_config() -> WebSocketConfig {
    WebSocketConfig::default()
        .read_buffer_size(16 << 10)
        // Room for one message. It bounds the pongs owed to a peer that pings and never reads.
        .max_write_buffer_size(2 * MAX_MESSAGE_BYTES)
        .max_frame_size(Some(MAX_MESSAGE_BYTES))
        .max_message_size(Some(MAX_MESSAGE_BYTES))
}
