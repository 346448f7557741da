//! The file that holds the agent's exit code.

use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use outrigger_service::{Reader, text};

use crate::small_file;

/// `EXIT_CODE_FILE`, and the handshake's files beside it.
#[derive(Clone, Debug)]
pub struct ExitFile {
    path: PathBuf,
}

/// One end of the agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exit {
    /// Its exit code.
    pub code: u8,
    /// When it was recorded.
    pub at: SystemTime,
}

impl ExitFile {
    /// The file at `path`.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into() }
    }

    /// Declares and reads `EXIT_CODE_FILE`.
    pub fn read(reader: &mut Reader) -> Self {
        let help = "File for the agent's exit code, in a volume that it shares with the sidecar";
        Self { path: reader.get("EXIT_CODE_FILE", "/var/run/agent/exit_code", help) }
    }

    /// Where the file is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The folder that holds it.
    pub fn folder(&self) -> &Path {
        self.path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."))
    }

    /// The exit that the file records. A missing or blank file records none.
    pub fn exit(&self) -> io::Result<Option<Exit>> {
        let Some((bytes, at)) = small_file::read(&self.path)? else { return Ok(None) };
        Ok(parse(&bytes)?.map(|code| Exit { code, at }))
    }

    pub(crate) fn beside(&self, extension: &str) -> PathBuf {
        self.path.with_added_extension(extension)
    }
}

fn parse(bytes: &[u8]) -> io::Result<Option<u8>> {
    let text = text::decode(bytes)?;
    let text = text.trim();
    match text.parse::<u8>() {
        _ if text.is_empty() => Ok(None),
        // `042` is 34 to a shell.
        Ok(code) if code.to_string() == text => Ok(Some(code)),
        _ => Err(io::Error::other("it holds something other than a number from 0 to 255")),
    }
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn only_a_plain_number_is_a_code() {
        for text in ["42", "42\n", " 42\r\n", "\u{feff}42"] {
            assert_eq!(parse(text.as_bytes()).unwrap(), Some(42), "{text:?}");
        }
        assert_eq!(parse(b"\n").unwrap(), None);
        for text in ["420", "298", "042", "+42", "-42", "42.0", "42 x", "42\n1", "4 2", "42\0"] {
            assert!(parse(text.as_bytes()).is_err(), "{text:?}");
        }
    }
}
