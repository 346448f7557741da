//! Audit records: JSON lines on stdout, and in a rotated file.

mod file;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use serde::Serialize;

use crate::Program;
use crate::metrics::{Counter, Metrics};
use crate::sink::Sink;

/// The record format's version. Fields may be added within a version, but never changed or removed.
const VERSION: u32 = 1;
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(5);

/// The audit trail. Clones share it.
#[derive(Clone)]
pub struct Audit {
    binary: &'static str,
    stdout: Sink,
    file: Arc<OnceLock<(Sink, PathBuf)>>,
    lost: Counter,
}

#[derive(Serialize)]
struct Record<'a, F> {
    v: u32,
    time: String,
    binary: &'a str,
    event: &'a str,
    #[serde(flatten)]
    fields: F,
}

impl Audit {
    pub(crate) fn new(program: Program, metrics: &Metrics) -> Self {
        let help = "Audit records that stdout or the audit file did not take";
        let lost = metrics.add("audit_records_lost", help, Counter::default());
        let stdout = Sink::new(io::stdout(), lost.clone());
        Self { binary: program.name, stdout, file: Arc::default(), lost }
    }

    pub(crate) fn keep_in(&self, path: &Path, max_bytes: u64) -> io::Result<()> {
        let file = file::Rotating::open(path, max_bytes)?;
        self.file.get_or_init(|| (Sink::new(file, self.lost.clone()), path.to_owned()));
        Ok(())
    }

    /// The audit file, if there is one.
    pub fn path(&self) -> Option<&Path> {
        self.file.get().map(|(_, path)| path.as_path())
    }

    /// Records `event` with the `fields` of a struct or map. Never blocks.
    pub fn record(&self, event: &str, fields: impl Serialize) {
        // The sinks count what they lose.
        let _ = self.push(event, fields);
    }

    /// Like [`record`](Self::record), for an act that must not go unrecorded: waits until the audit
    /// file, or stdout if there is none, has taken the record.
    pub async fn record_confirmed(&self, event: &str, fields: impl Serialize) -> io::Result<()> {
        let (sink, line) = self.push(event, fields)?;
        let sink = sink.clone();
        tokio::task::spawn_blocking(move || sink.wait_for(line, CONFIRM_TIMEOUT)).await?
    }

    pub(crate) fn flush(&self, timeout: Duration) {
        for sink in self.file.get().map(|(sink, _)| sink).into_iter().chain([&self.stdout]) {
            if let Err(error) = sink.flush(timeout) {
                tracing::warn!("writing the last audit records: {error}");
            }
        }
    }

    fn push(&self, event: &str, fields: impl Serialize) -> io::Result<(&Sink, u64)> {
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let mut line = Vec::with_capacity(512);
        let record = Record { v: VERSION, time, binary: self.binary, event, fields };
        serde_json::to_writer(&mut line, &record)?;
        line.push(b'\n');
        let on_stdout = self.stdout.push(&line);
        Ok(match self.file.get() {
            Some((file, _)) => (file, file.push(&line)?),
            None => (&self.stdout, on_stdout?),
        })
    }
}
