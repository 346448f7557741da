//! A terminal's audit records.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use outrigger_process::{Capture, Stream};
use serde::Serialize;
use serde_json::{Value, json};

use super::Unrecorded;
use super::handle::Visit;
use super::recording::Summary;
use crate::console::Shared;
use crate::protocol::Cause;

pub struct Trail {
    console: Arc<Shared>,
    terminal: String,
    recording: String,
}

/// The fields that a connection's first and last record share.
#[derive(Serialize)]
pub struct Who {
    pub staff_id: String,
    agent_id: String,
    reason: String,
    snapshot_id: Option<String>,
    terminal: String,
    connection: u64,
    peer: SocketAddr,
    watch: bool,
    connected_at: String,
    expires_at: String,
    recording: String,
}

/// One connection, from its first record to its last.
pub struct Stay {
    pub who: Who,
    pub output: Excerpt,
    input: Excerpt,
    /// Input that is in no `console_input` record yet.
    line: Vec<u8>,
}

/// The start of a stream, and its length.
pub struct Excerpt {
    start: Capture,
    bytes: usize,
}

#[derive(Serialize)]
struct Disconnect {
    #[serde(flatten)]
    who: Who,
    #[serde(flatten)]
    rest: Value,
}

impl Trail {
    pub fn new(console: Arc<Shared>, terminal: String, recording: &Path) -> Self {
        Self { console, terminal, recording: recording.display().to_string() }
    }

    pub async fn connect(&self, connection: u64, visit: &Visit) -> Result<Stay, Unrecorded> {
        let (grant, settings) = (visit.grant.clone(), &self.console.settings);
        let who = Who {
            staff_id: grant.staff_id,
            agent_id: grant.agent_id,
            reason: grant.reason,
            snapshot_id: settings.snapshot_id.clone(),
            terminal: self.terminal.clone(),
            connection,
            peer: visit.peer,
            watch: visit.options.watch,
            connected_at: timestamp(SystemTime::now()),
            expires_at: timestamp(grant.expires),
            recording: self.recording.clone(),
        };
        self.confirm("console_connect", &who).await?;
        self.console.connections.inc();
        let excerpt = || Excerpt { start: Capture::new(settings.audit_bytes), bytes: 0 };
        Ok(Stay { who, input: excerpt(), output: excerpt(), line: Vec::new() })
    }

    /// Records each line before it runs, since it may be the one that kills the pod.
    pub async fn input(&self, stay: &mut Stay, keys: &[u8]) -> Result<(), Unrecorded> {
        let room = self.console.settings.audit_bytes.saturating_sub(stay.input.bytes);
        stay.line.extend_from_slice(&keys[..keys.len().min(room)]);
        stay.input.push(keys);
        if stay.line.is_empty() || memchr::memchr2(b'\r', b'\n', keys).is_none() {
            return Ok(());
        }
        let Who { staff_id, agent_id, terminal, connection, .. } = &stay.who;
        let record = json!({
            "staff_id": staff_id,
            "agent_id": agent_id,
            "terminal": terminal,
            "connection": connection,
            "input": String::from_utf8_lossy(&std::mem::take(&mut stay.line)),
        });
        self.confirm("console_input", record).await
    }

    pub fn disconnect(&self, stay: Stay, cause: &Cause) {
        let (input, output) = (stay.input.start.finish(), stay.output.start.finish());
        let rest = json!({
            "disconnected_at": timestamp(SystemTime::now()),
            "cause": cause.name(),
            "input": String::from_utf8_lossy(&input.stdout),
            "input_bytes": stay.input.bytes,
            "input_truncated": input.truncated,
            "output": String::from_utf8_lossy(&output.stdout),
            "output_bytes": stay.output.bytes,
            "output_truncated": output.truncated,
        });
        self.console.service.audit.record("console_disconnect", Disconnect { who: stay.who, rest });
        self.console.connections.dec();
    }

    pub fn close(&self, cause: &Cause, recording: Summary) {
        let record = json!({
            "agent_id": self.console.settings.agent_id,
            "terminal": self.terminal,
            "cause": cause.name(),
            "message": cause.to_string(),
            "exit_code": cause.exit_code(),
            "recording": self.recording,
            "recording_bytes": recording.bytes,
            "recording_sha256": recording.sha256,
        });
        self.console.service.audit.record("console_close", record);
    }

    async fn confirm(&self, event: &str, record: impl Serialize) -> Result<(), Unrecorded> {
        let written = self.console.service.audit.record_confirmed(event, record).await;
        written.map_err(|error| Unrecorded(format!("writing the audit log: {error}")))
    }
}

impl Excerpt {
    pub fn push(&mut self, bytes: &[u8]) {
        self.start.push(Stream::Stdout, bytes);
        self.bytes += bytes.len();
    }
}

fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string()
}
