//! Picks the wrapper's own reports out of a command's output.

use bytes::{Buf, Bytes, BytesMut};

const MARK: u8 = 0o36;
const MAX_REPORT_BYTES: usize = 128;

#[derive(Debug, PartialEq)]
pub enum Piece {
    Output(Bytes),
    /// The terminal is raw, and the job can be sent.
    Ready,
    Started(u32),
    NoDirectory,
    NoProgram,
    Exited(i32),
}

/// Splits one stream. It holds bytes back only while they could be the start of a report.
pub struct Splitter {
    prefix: Vec<u8>,
    pending: BytesMut,
}

impl Splitter {
    pub fn new(token: &str) -> Self {
        Self { prefix: [&[MARK], token.as_bytes(), b" "].concat(), pending: BytesMut::new() }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.pending.extend_from_slice(bytes);
    }

    pub fn next(&mut self) -> Option<Piece> {
        let could_be_report = |start: &usize| {
            let rest = &self.pending[*start..];
            rest[0] == MARK && rest.iter().zip(&self.prefix).all(|(one, other)| one == other)
        };
        let start = (0..self.pending.len()).find(could_be_report).unwrap_or(self.pending.len());
        if start > 0 {
            return Some(self.output(start));
        }
        let Some(end) = self.pending.iter().take(MAX_REPORT_BYTES).position(|byte| *byte == b'\n')
        else {
            return (self.pending.len() >= MAX_REPORT_BYTES).then(|| self.output(1));
        };
        let Some(report) = parse(&self.pending[self.prefix.len()..end]) else {
            return Some(self.output(1));
        };
        self.pending.advance(end + 1);
        Some(report)
    }

    fn output(&mut self, length: usize) -> Piece {
        let bytes = Bytes::copy_from_slice(&self.pending[..length]);
        self.pending.advance(length);
        Piece::Output(bytes)
    }
}

fn parse(report: &[u8]) -> Option<Piece> {
    let report = std::str::from_utf8(report).ok()?.trim_end();
    Some(match report.split_once(' ').unwrap_or((report, "")) {
        ("ready", _) => Piece::Ready,
        ("start", pid) => Piece::Started(pid.parse().ok().filter(|pid| *pid > 1)?),
        ("no-directory", _) => Piece::NoDirectory,
        ("no-program", _) => Piece::NoProgram,
        ("exit", code) => Piece::Exited(code.parse().ok()?),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;

    proptest! {
        #[test]
        fn output_and_reports_come_apart_wherever_the_cuts_fall(
            output in vec(select(&b"\x1e\x1et \nexit 0\xff"[..]), 0..300),
            size in 1..40usize,
        ) {
            let wire = [b"\x1etok start 7\n", &output[..], b"\x1etok exit 3\r\n"].concat();
            let (mut splitter, mut seen, mut reports) = (Splitter::new("tok"), Vec::new(), Vec::new());
            for part in wire.chunks(size) {
                splitter.push(part);
                while let Some(piece) = splitter.next() {
                    match piece {
                        Piece::Output(bytes) => seen.extend(bytes),
                        report => reports.push(report),
                    }
                }
            }
            prop_assert_eq!((seen, reports), (output, vec![Piece::Started(7), Piece::Exited(3)]));
        }
    }
}
