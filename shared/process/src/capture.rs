//! Output kept within a limit.

use crate::Stream;

/// Collects the start of both streams. A flood on one leaves the other half of the limit.
pub struct Capture {
    limit: usize,
    kept: Captured,
}

/// What was kept.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Captured {
    /// The start of stdout.
    pub stdout: Vec<u8>,
    /// The start of stderr.
    pub stderr: Vec<u8>,
    /// Whether anything was left out.
    pub truncated: bool,
}

impl Capture {
    /// Keeps at most `limit` bytes of both streams together.
    pub fn new(limit: usize) -> Self {
        Self { limit, kept: Captured::default() }
    }

    /// Adds output.
    pub fn push(&mut self, stream: Stream, bytes: &[u8]) {
        let kept = match stream {
            Stream::Stdout => &mut self.kept.stdout,
            Stream::Stderr => &mut self.kept.stderr,
        };
        // One byte beyond the limit shows that there was more, and where a character starts.
        let room = self.limit.saturating_add(1) - kept.len();
        kept.extend_from_slice(&bytes[..bytes.len().min(room)]);
    }

    /// Cuts the streams to their shares, never inside a UTF-8 character.
    pub fn finish(self) -> Captured {
        let Self { limit, kept: Captured { mut stdout, mut stderr, .. } } = self;
        let truncated = stdout.len() + stderr.len() > limit;
        cut(&mut stdout, limit - stderr.len().min(limit / 2));
        cut(&mut stderr, limit - stdout.len());
        Captured { stdout, stderr, truncated }
    }
}

fn cut(bytes: &mut Vec<u8>, length: usize) {
    let starts_character = |end: &usize| bytes.get(*end).is_none_or(|byte| byte & 0xC0 != 0x80);
    let end = (length.saturating_sub(3)..=length).rev().find(starts_character);
    bytes.truncate(end.unwrap_or(length));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(limit: usize, stdout: &str, stderr: &str) -> (String, String, bool) {
        let mut capture = Capture::new(limit);
        stdout.as_bytes().chunks(3).for_each(|chunk| capture.push(Stream::Stdout, chunk));
        capture.push(Stream::Stderr, stderr.as_bytes());
        let Captured { stdout, stderr, truncated } = capture.finish();
        (String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap(), truncated)
    }

    #[test]
    fn output_at_the_limit_is_whole() {
        assert_eq!(kept(6, "o", "eeeee"), ("o".into(), "eeeee".into(), false));
        assert_eq!(kept(6, "oooooo", ""), ("oooooo".into(), "".into(), false));
    }

    #[test]
    fn each_stream_gets_half_and_what_the_other_leaves() {
        assert_eq!(kept(6, "ooooooo", ""), ("oooooo".into(), "".into(), true));
        assert_eq!(kept(6, "ooooooooo", "e"), ("ooooo".into(), "e".into(), true));
        assert_eq!(kept(6, "o", "eeeeeeeee"), ("o".into(), "eeeee".into(), true));
        assert_eq!(kept(6, "ooooooooo", "eeeeeeeee"), ("ooo".into(), "eee".into(), true));
    }

    #[test]
    fn no_character_is_split() {
        assert_eq!(kept(6, "a𝄞𝄞", ""), ("a𝄞".into(), "".into(), true));
    }
}
