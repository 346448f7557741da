//! The person's terminal: raw while attached, and as it was afterwards.

use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;

use memchr::memmem::rfind;
use nix::sys::termios::{SetArg, Termios, cfmakeraw, tcgetattr, tcsetattr};
use tokio::io::AsyncWriteExt;

use super::sys;

const ENTER_FULL_SCREEN: &[u8] = b"\x1b[?1049h";
const LEAVE_FULL_SCREEN: &[u8] = b"\x1b[?1049l";
/// Undoes what a program that is still running has set: the scroll region, colours, character set,
/// hidden cursor, wrapping, cursor and keypad keys, mouse and focus reports, bracketed paste and
/// extended keys.
const PLAIN_MODES: &[u8] = b"\x1b7\x1b[r\x1b8\x1b[m\x1b(B\x1b[?25h\x1b[?7h\x1b[?1l\x1b>\
    \x1b[?1000l\x1b[?1002l\x1b[?1003l\x1b[?1004l\x1b[?1006l\x1b[?2004l\x1b[>4m";

/// Dropping it restores the terminal, also in a panic.
pub struct Tty {
    original: Option<Termios>,
    stdout: tokio::io::Stdout,
    modes: Modes,
}

impl Tty {
    /// Changes nothing if the input is no terminal.
    pub fn take() -> io::Result<Self> {
        let original = tcgetattr(io::stdin()).ok();
        if let Some(mut raw) = original.clone() {
            cfmakeraw(&mut raw);
            tcsetattr(io::stdin(), SetArg::TCSADRAIN, &raw)?;
        }
        Ok(Self { original, stdout: tokio::io::stdout(), modes: Modes::default() })
    }

    pub async fn show(&mut self, output: &[u8]) -> io::Result<()> {
        self.modes.follow(output);
        self.stdout.write_all(output).await?;
        self.stdout.flush().await
    }

    /// A line of our own. It would spoil a full-screen program's picture, so there it takes the
    /// place of the window's title, until [`clear_notice`](Self::clear_notice).
    pub fn notice(&mut self, text: &str) {
        let text = printable(text);
        let line = if self.modes.full_screen && io::stderr().is_terminal() {
            let keep =
                if std::mem::replace(&mut self.modes.titled, true) { "" } else { "\x1b[22;2t" };
            format!("{keep}\x1b]2;console: {text}\x07")
        } else {
            let start = if self.modes.mid_line { "\r\n" } else { "" };
            self.modes.mid_line = false;
            format!("{start}console: {text}\r\n")
        };
        let _ = io::stderr().write_all(line.as_bytes());
    }

    pub fn is_full_screen(&self) -> bool {
        self.modes.full_screen
    }

    pub fn clear_notice(&mut self) {
        if std::mem::take(&mut self.modes.titled) {
            let _ = io::stderr().write_all(b"\x1b[23;2t");
        }
    }
}

impl Drop for Tty {
    fn drop(&mut self) {
        // Failures mean that the terminal is gone.
        if let Some(original) = &self.original {
            let _ = tcsetattr(io::stdin(), SetArg::TCSANOW, original);
        }
        self.clear_notice();
        if io::stdout().is_terminal() {
            let last: &[u8] = match self.modes {
                Modes { full_screen: true, .. } => LEAVE_FULL_SCREEN,
                Modes { mid_line: true, .. } => b"\r\n",
                _ => b"",
            };
            let _ = io::stdout().write_all(&[PLAIN_MODES, last].concat());
            let _ = io::stdout().flush();
        }
    }
}

/// What the output has done to the terminal. Leaving the full screen without being in it would
/// move the cursor, so that one mode is followed.
#[derive(Default)]
struct Modes {
    full_screen: bool,
    mid_line: bool,
    titled: bool,
    /// The end of the output, in case a sequence is split.
    tail: Vec<u8>,
}

impl Modes {
    fn follow(&mut self, output: &[u8]) {
        self.tail.extend_from_slice(output);
        let [entered, left] =
            [ENTER_FULL_SCREEN, LEAVE_FULL_SCREEN].map(|it| rfind(&self.tail, it));
        if entered != left {
            self.full_screen = entered > left;
        }
        self.mid_line = self.tail.last().is_some_and(|last| *last != b'\n');
        self.tail.drain(..self.tail.len().saturating_sub(ENTER_FULL_SCREEN.len()));
    }
}

/// Columns and rows, or zeros without a terminal.
pub fn size() -> (u16, u16) {
    let size = sys::window_size(io::stdout().as_fd()).or(sys::window_size(io::stdin().as_fd()));
    size.unwrap_or_default()
}

/// A last line, once the terminal is restored. `eprintln` would panic if it is gone.
pub fn say(text: &str) {
    let _ = writeln!(io::stderr(), "console: {}", printable(text));
}

/// Keeps the server's words, and staff ids, from acting on the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_full_screen_is_followed_however_the_output_is_split() {
        let cases = [("a\x1b[?1049hb", true), ("\x1b[?1049h\x1b[?1049l more", false), ("a", false)];
        for (output, expected) in cases {
            for size in 1..=output.len() {
                let mut modes = Modes::default();
                output.as_bytes().chunks(size).for_each(|chunk| modes.follow(chunk));
                assert_eq!(modes.full_screen, expected, "{output:?} in {size}s");
            }
        }
    }
}
