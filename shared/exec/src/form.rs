//! The four forms of a run's output.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::stream;
use outrigger_process::{Capture, Captured, Stream};
use serde::Serialize;
use serde_json::json;

use crate::{Chunk, Item, Reader, Record};

const SUMMARY_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Form {
    Text,
    Lines,
    Events,
    Json,
}

impl Form {
    /// The best form that an `Accept` header names; the first among equals; else text.
    pub fn accepted(accept: &str) -> Self {
        let offers = accept.split(',').filter_map(|offer| {
            let mut parts = offer.split(';').map(str::trim);
            let name = parts.next()?;
            let all = [Self::Text, Self::Lines, Self::Events, Self::Json];
            let form = all.into_iter().find(|form| form.name().eq_ignore_ascii_case(name))?;
            let weight = parts.find_map(|part| part.strip_prefix("q=")?.parse::<f32>().ok());
            Some((form, weight.unwrap_or(1.0)))
        });
        offers.fold((Self::Text, 0.0), |best, offer| if offer.1 > best.1 { offer } else { best }).0
    }

    pub fn content_type(self) -> &'static str {
        if self == Self::Text { "text/plain; charset=utf-8" } else { self.name() }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Text => "text/plain",
            Self::Lines => "application/x-ndjson",
            Self::Events => "text/event-stream",
            Self::Json => "application/json",
        }
    }

    /// A body that follows the run. Dropping it drops the reader.
    pub fn body(self, reader: Reader, heartbeat: Duration) -> Body {
        if self == Self::Json {
            let summary = async { line(&Summary::collect(reader, |_| async {}).await) };
            return Body::from_stream(stream::once(async { Ok::<_, Infallible>(summary.await) }));
        }
        let heartbeat = if heartbeat.is_zero() { Duration::MAX } else { heartbeat };
        Body::from_stream(stream::unfold(Some((reader, false)), move |state| async move {
            let (mut reader, mut gap) = state?;
            loop {
                let item = tokio::time::timeout(heartbeat, reader.next()).await.ok();
                gap |= matches!(item, Some(Item::Gap { .. }));
                let last = matches!(item, Some(Item::End { .. }));
                if let Some(bytes) = self.render(item, gap) {
                    return Some((Ok::<_, Infallible>(bytes), (!last).then_some((reader, gap))));
                }
            }
        }))
    }

    /// The bytes for an item, or for a quiet spell.
    fn render(self, item: Option<Item>, truncated: bool) -> Option<Bytes> {
        match (self, item) {
            (Self::Text, Some(Item::Output(chunk))) => {
                Some(chunk.raw).filter(|raw| !raw.is_empty())
            }
            (Self::Text, Some(Item::End { record, .. })) => {
                let exit_code = Some(record.outcome.exit);
                let last = line(&Last { record, exit_code, seq: None, truncated });
                Some([b"\n---EXIT---\n", &*last].concat().into())
            }
            (Self::Text, _) => None,
            (Self::Events, None) => Some(": heartbeat\n\n".into()),
            (_, None) => Some(line(&json!({ "heartbeat": true }))),
            (_, Some(Item::Output(chunk))) if chunk.aligned.is_empty() => None,
            (_, Some(Item::Output(chunk))) => {
                Some(self.event(Some(chunk.seq), &Output::of(&chunk)))
            }
            (_, Some(Item::Gap { from, to })) => {
                Some(self.event(None, &json!({ "gap": { "from": from, "to": to } })))
            }
            (_, Some(Item::End { seq, record })) => Some(
                self.event(Some(seq), &Last { record, exit_code: None, seq: Some(seq), truncated }),
            ),
        }
    }

    fn event(self, seq: Option<u64>, event: &impl Serialize) -> Bytes {
        if self == Self::Lines {
            return line(event);
        }
        let id = seq.map(|seq| format!("id: {seq}\n")).unwrap_or_default();
        [id.as_bytes(), b"data: ", &line(event), b"\n"].concat().into()
    }
}

#[derive(Serialize)]
struct Output<'a> {
    #[serde(flatten)]
    data: Data<'a>,
    seq: u64,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Data<'a> {
    Stdout(&'a str),
    Stderr(&'a str),
    StdoutB64(String),
    StderrB64(String),
}

impl<'a> Output<'a> {
    fn of(chunk: &'a Chunk) -> Self {
        let data = match (chunk.stream, std::str::from_utf8(&chunk.aligned)) {
            (Stream::Stdout, Ok(text)) => Data::Stdout(text),
            (Stream::Stderr, Ok(text)) => Data::Stderr(text),
            (Stream::Stdout, Err(_)) => Data::StdoutB64(BASE64_STANDARD.encode(&chunk.aligned)),
            (Stream::Stderr, Err(_)) => Data::StderrB64(BASE64_STANDARD.encode(&chunk.aligned)),
        };
        Self { data, seq: chunk.seq }
    }
}

#[derive(Serialize)]
struct Last {
    #[serde(flatten)]
    record: Record,
    #[serde(rename = "exitCode", skip_serializing_if = "Option::is_none")]
    exit_code: Option<i32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    seq: Option<u64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    truncated: bool,
}

/// A whole run in one object, with up to 1 MiB of its output.
#[derive(Serialize)]
pub struct Summary {
    /// The start of stdout. Bytes that are not UTF-8 show as U+FFFD.
    pub stdout: String,
    /// The start of stderr, likewise.
    pub stderr: String,
    /// The exact bytes of stdout, when they are not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stdout_b64: Option<String>,
    /// The exact bytes of stderr, when they are not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stderr_b64: Option<String>,
    /// Whether output was left out.
    pub truncated: bool,
    /// How the run ended.
    #[serde(flatten)]
    pub record: Record,
}

impl Summary {
    /// Reads a run to its end, and shows each chunk to `each` on the way.
    pub async fn collect<F: Future>(mut reader: Reader, mut each: impl FnMut(Chunk) -> F) -> Self {
        let (mut capture, mut gap) = (Capture::new(SUMMARY_BYTES), false);
        let record = loop {
            match reader.next().await {
                Item::Output(chunk) => {
                    capture.push(chunk.stream, &chunk.raw);
                    each(chunk).await;
                }
                Item::Gap { .. } => gap = true,
                Item::End { record, .. } => break record,
            }
        };
        let Captured { stdout, stderr, truncated } = capture.finish();
        let ((stdout, stdout_b64), (stderr, stderr_b64)) = (as_text(stdout), as_text(stderr));
        Self { stdout, stderr, stdout_b64, stderr_b64, truncated: truncated || gap, record }
    }
}

fn as_text(bytes: Vec<u8>) -> (String, Option<String>) {
    match String::from_utf8(bytes) {
        Ok(text) => (text, None),
        Err(error) => {
            let bytes = error.as_bytes();
            (String::from_utf8_lossy(bytes).into_owned(), Some(BASE64_STANDARD.encode(bytes)))
        }
    }
}

fn line(value: &impl Serialize) -> Bytes {
    // These types have only string keys, so they always serialise.
    let mut line = serde_json::to_vec(value).unwrap_or_default();
    line.push(b'\n');
    line.into()
}

#[cfg(test)]
mod tests {
    use super::Form;

    #[test]
    fn accept_picks_the_form() {
        let cases = [
            ("", Form::Text),
            ("*/*", Form::Text),
            ("Application/JSON; charset=utf-8", Form::Json),
            ("application/json, text/plain, */*", Form::Json),
            ("application/json;q=0.5, text/event-stream", Form::Events),
            ("text/html, application/x-ndjson;q=0.1", Form::Lines),
            ("application/json;q=0", Form::Text),
        ];
        for (accept, form) in cases {
            assert_eq!(Form::accepted(accept), form, "{accept}");
        }
    }
}
