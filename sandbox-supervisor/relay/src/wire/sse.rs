//! Server-sent events.

use bytes::Bytes;

use super::protocol::MAX_MESSAGE_BYTES;

pub const CONTENT_TYPE: &str = "text/event-stream";
pub const KEEP_ALIVE: Bytes = Bytes::from_static(b": keep-alive\n\n");

/// One event. `data` must be one line.
pub fn encode(name: &str, data: &[u8]) -> Bytes {
    [b"event: ", name.as_bytes(), b"\ndata: ", data, b"\n\n"].concat().into()
}

#[derive(Debug, Default, PartialEq)]
pub struct Event {
    pub name: String,
    pub data: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
#[error("an event is larger than the limit of 16 MiB")]
pub struct TooLarge;

/// Turns the chunks of a stream into events.
#[derive(Default)]
pub struct Decoder {
    line: Vec<u8>,
    after_return: bool,
    event: Event,
    /// Where a broken stream can be taken up again.
    pub last_id: Option<String>,
}

impl Decoder {
    pub fn feed(&mut self, chunk: &[u8]) -> Result<Vec<Event>, TooLarge> {
        let mut events = Vec::new();
        for part in chunk.split_inclusive(|byte| matches!(byte, b'\n' | b'\r')) {
            let after_return = std::mem::replace(&mut self.after_return, part.ends_with(b"\r"));
            if self.line.len() + self.event.data.len() + part.len() > MAX_MESSAGE_BYTES {
                return Err(TooLarge);
            }
            match part {
                b"\n" if after_return => {}
                [rest @ .., b'\n' | b'\r'] => {
                    self.line.extend_from_slice(rest);
                    events.extend(self.end_line());
                }
                _ => self.line.extend_from_slice(part),
            }
        }
        Ok(events)
    }

    fn end_line(&mut self) -> Option<Event> {
        let line = std::mem::take(&mut self.line);
        if line.is_empty() {
            let mut event = std::mem::take(&mut self.event);
            event.data.pop();
            return Some(event).filter(|event| !event.data.is_empty());
        }
        let mut parts = line.splitn(2, |byte| *byte == b':');
        let (field, value) = (parts.next()?, parts.next().unwrap_or_default());
        let value = value.strip_prefix(b" ").unwrap_or(value);
        match field {
            b"event" => self.event.name = String::from_utf8_lossy(value).into_owned(),
            b"id" => self.last_id = Some(String::from_utf8_lossy(value).into_owned()),
            b"data" => self.event.data.extend(value.iter().chain(b"\n")),
            _ => {}
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunk_boundaries_and_line_endings_do_not_matter() {
        let stream =
            b": hi\r\n\r\nid: 7\ndata:\n\nevent: e\r\ndata: a\r\ndata:b\r\n\r\ndata: c\r\r";
        for size in 1..stream.len() {
            let mut decoder = Decoder::default();
            let events: Vec<_> =
                stream.chunks(size).flat_map(|c| decoder.feed(c).unwrap()).collect();
            let event = |name: &str, data: &str| Event { name: name.into(), data: data.into() };
            assert_eq!(events, [event("e", "a\nb"), event("", "c")]);
            assert_eq!(decoder.last_id.unwrap(), "7");
        }
    }

    #[test]
    fn an_endless_line_is_refused() {
        let (mut decoder, chunk) = (Decoder::default(), vec![b'x'; 6 << 20]);
        assert_eq!([(); 3].map(|()| decoder.feed(&chunk).is_ok()), [true, true, false]);
    }
}
