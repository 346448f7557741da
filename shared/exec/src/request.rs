//! The body of `POST /exec`.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::Engine;
use base64::engine::DecodePaddingMode;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig};
use bytes::Bytes;
use outrigger_service::http::ApiError;
use serde::Deserialize;

use crate::{Job, Program};

/// The largest request body.
pub const MAX_BODY_BYTES: usize = 16 << 20;
/// The kernel's usual limit for arguments and environment together.
const MAX_COMMAND_BYTES: usize = 2 << 20;
const MAX_TIMEOUT_SECONDS: f64 = 366.0 * 86_400.0;
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// A checked request to run a command.
#[derive(Debug)]
pub struct Request {
    /// Its timeout is the request's own: absent for the default, zero for none.
    pub(crate) job: Job,
    pub(crate) stdin: Bytes,
    pub(crate) keep_stdin_open: bool,
    pub(crate) detach: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    command: Program,
    cwd: Option<String>,
    env: Option<BTreeMap<String, String>>,
    stdin: Option<String>,
    stdin_b64: Option<String>,
    keep_stdin_open: Option<bool>,
    tty: Option<bool>,
    timeout_seconds: Option<f64>,
    detach: Option<bool>,
}

impl Request {
    /// Parses a JSON body. The error names the field.
    pub fn parse(body: &[u8]) -> Result<Self, ApiError> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        if !body.trim_ascii_start().starts_with(b"{") {
            let example = r#"the body must be a JSON object, like {"command":"ls"}"#;
            return Err(ApiError::bad_request(example));
        }
        let mut json = serde_json::Deserializer::from_slice(body);
        let fields: Fields = serde_path_to_error::deserialize(&mut json).map_err(|error| {
            let kind = if error.inner().is_data() { "" } else { "the body is not valid JSON: " };
            ApiError::bad_request(format!("{kind}{error}"))
        })?;
        json.end().map_err(|error| refuse("the body is not valid JSON", error))?;
        fields.check()
    }

    /// Whether the run is to outlive its client.
    pub fn is_detached(&self) -> bool {
        self.detach
    }

    /// A hash of all that decides what the command does.
    pub(crate) fn sha256(&self) -> String {
        let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
        hash.update(&serde_json::to_vec(&self.job).unwrap_or_default());
        hash.update(&self.stdin);
        outrigger_service::text::hex(hash.finish().as_ref())
    }
}

impl Fields {
    fn check(self) -> Result<Request, ApiError> {
        let words = match &self.command {
            Program::Shell(script) => std::slice::from_ref(script),
            Program::Argv(argv) => argv,
        };
        if words.first().is_none_or(|first| first.trim().is_empty()) {
            return Err(refuse("command", "it is empty"));
        }
        let env = self.env.unwrap_or_default();
        if let Some(name) = env.keys().find(|name| name.is_empty() || name.contains('=')) {
            return Err(refuse("env", format!("the name {name:?} is empty or holds `=`")));
        }
        let mut size = 0;
        let texts = words.iter().map(|word| ("command", word));
        let texts = texts.chain(self.cwd.iter().map(|cwd| ("cwd", cwd)));
        for (field, text) in texts.chain(env.keys().chain(env.values()).map(|text| ("env", text))) {
            size += text.len() + 1;
            if text.contains('\0') {
                return Err(refuse(field, "it cannot hold a NUL character"));
            } else if size > MAX_COMMAND_BYTES {
                return Err(refuse(
                    field,
                    "command, cwd and env are over 2 MiB; send data as stdin",
                ));
            }
        }
        let stdin = match (self.stdin, self.stdin_b64) {
            (Some(_), Some(_)) => return Err(refuse("stdin_b64", "give it or stdin, not both")),
            (text, None) => text.unwrap_or_default().into_bytes(),
            (None, Some(mut encoded)) => {
                // The `base64` command wraps its lines.
                encoded.retain(|c| !c.is_ascii_whitespace());
                BASE64.decode(encoded).map_err(|error| refuse("stdin_b64", error))?
            }
        };
        if self.timeout_seconds.is_some_and(|limit| !(0.0..=MAX_TIMEOUT_SECONDS).contains(&limit)) {
            return Err(refuse("timeout_seconds", "use a number up to a year, or 0 for none"));
        }
        let keep_stdin_open = self.keep_stdin_open.unwrap_or_default();
        let job = Job {
            program: self.command,
            cwd: self.cwd.filter(|cwd| !cwd.is_empty()),
            env,
            stdin: keep_stdin_open || !stdin.is_empty(),
            tty: self.tty.unwrap_or_default(),
            timeout: self.timeout_seconds.map(|limit| Duration::from_secs_f64(limit.abs())),
        };
        let detach = self.detach.unwrap_or_default();
        Ok(Request { job, stdin: stdin.into(), keep_stdin_open, detach })
    }
}

fn refuse(field: &str, why: impl std::fmt::Display) -> ApiError {
    ApiError::bad_request(format!("{field}: {why}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_refusal_names_its_field() {
        let cases = [
            ("{}", "`command`"),
            (r#"{"command":7}"#, "command: expected a string or an array"),
            (r#"{"command":[]}"#, "command: it is empty"),
            (r#"{"command":"a\u0000"}"#, "command: it cannot hold a NUL"),
            (r#"{"command":"a","cwd":"\u0000"}"#, "cwd: "),
            (r#"{"command":"a","env":{"A":1}}"#, "env.A: "),
            (r#"{"command":"a","env":{"A=B":""}}"#, "env: "),
            (r#"{"command":"a","stdin_b64":"!"}"#, "stdin_b64: "),
            (r#"{"command":"a","stdin":"","stdin_b64":""}"#, "not both"),
            (r#"{"command":"a","timeout_seconds":-1}"#, "timeout_seconds: "),
            (r#"{"command":"a","timeout_seconds":1e300}"#, "timeout_seconds: "),
            (r#"{"command":"a","tty":"yes"}"#, "tty: "),
            (r#"{"command":"a","timeout":1}"#, "unknown field `timeout`"),
            (r#"{"command":"a"} x"#, "not valid JSON"),
            (r#"{"command":"#, "not valid JSON"),
            (r#"["ls"]"#, "must be a JSON object"),
        ];
        for (body, named) in cases {
            let error = Request::parse(body.as_bytes()).unwrap_err();
            assert_eq!(error.status, 400);
            assert!(error.message.contains(named), "{body}: {error}");
        }
    }

    #[test]
    fn a_bom_nulls_and_wrapped_base64_are_fine() {
        let body = "\u{feff}{\"command\":\"a\",\"cwd\":null,\"env\":null,\"stdin_b64\":\"aG\\nk\"}";
        assert_eq!(Request::parse(body.as_bytes()).unwrap().stdin, "hi");
    }
}
