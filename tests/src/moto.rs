//! One moto server for all tests, with boto3 as the other writer. It ends when our pipe closes.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};
use std::sync::{LazyLock, Mutex};

use outrigger_service::lock;
use serde_json::Value;

use crate::{command, fixture, tool};

/// With these, no client looks for credentials anywhere else.
pub const KEYS: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", "dummy"), ("AWS_SECRET_ACCESS_KEY", "dummy-secret")];

/// An S3 server.
pub struct Moto {
    /// Its URL.
    pub endpoint: String,
    process: Mutex<(Child, BufReader<ChildStdout>)>,
}

/// Starts on first use.
pub static MOTO: LazyLock<Moto> = LazyLock::new(|| {
    let mut python = command(tool("s3", "python"));
    python.arg(fixture("sync_sidecar/s3.py")).envs(KEYS).env("AWS_EC2_METADATA_DISABLED", "true");
    let mut child = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut answers = BufReader::new(child.stdout.take().unwrap());
    let endpoint = next_line(&mut answers);
    Moto { endpoint, process: Mutex::new((child, answers)) }
});

impl Moto {
    /// Calls a function of `s3.py`.
    pub fn boto3(&self, call: Value) -> Value {
        let (child, answers) = &mut *lock(&self.process);
        writeln!(child.stdin.as_mut().unwrap(), "{call}").unwrap();
        serde_json::from_str(&next_line(answers)).unwrap()
    }
}

fn next_line(answers: &mut impl BufRead) -> String {
    answers.lines().next().expect("s3.py has ended").unwrap()
}
