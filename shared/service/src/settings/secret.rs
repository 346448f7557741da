//! A credential that may rotate on disk.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fmt, io};

use subtle::ConstantTimeEq;

use crate::lock;

const MAX_FILE_BYTES: u64 = 64 << 10;
const REREAD_AFTER: Duration = Duration::from_millis(250);

/// A credential. Clones share it, and `Debug` hides it.
#[derive(Clone)]
pub struct Secret(Arc<Mutex<State>>);

struct State {
    value: Arc<str>,
    file: Option<(PathBuf, Instant)>,
}

impl Secret {
    /// A secret that never changes. Line ends after it are not part of it.
    pub fn fixed(value: &str) -> Self {
        Self(Arc::new(Mutex::new(State { value: without_line_ends(value), file: None })))
    }

    pub(super) fn from_file(path: &Path) -> io::Result<Self> {
        let state = State { value: read(path)?, file: Some((path.to_owned(), Instant::now())) };
        Ok(Self(Arc::new(Mutex::new(state))))
    }

    /// The current value. A file that is missing or empty in mid-rotation keeps the last one.
    pub fn get(&self) -> Arc<str> {
        let state = &mut *lock(&self.0);
        if let Some((path, read_at)) = &mut state.file
            && read_at.elapsed() >= REREAD_AFTER
        {
            *read_at = Instant::now();
            if let Ok(value) = read(path) {
                state.value = value;
            }
        }
        state.value.clone()
    }

    /// Compares with the current value in constant time.
    pub fn matches(&self, offered: &[u8]) -> bool {
        self.get().as_bytes().ct_eq(offered).into()
    }

    /// Like [`matches`](Self::matches), for a header's value, which can't start or end in a space.
    pub fn matches_trimmed(&self, offered: &[u8]) -> bool {
        self.get().trim().as_bytes().ct_eq(offered).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(hidden)")
    }
}

fn read(path: &Path) -> io::Result<Arc<str>> {
    let text = crate::text::read(path, MAX_FILE_BYTES)?;
    if text.trim().is_empty() {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "the file is empty"));
    }
    Ok(without_line_ends(&text))
}

fn without_line_ends(value: &str) -> Arc<str> {
    value.trim_matches(['\r', '\n']).into()
}
