//! What is left out of the sync.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use outrigger_service::text;

use crate::path::RelPath;

pub const IGNORE_FILE: &str = ".syncignore";

/// Directories of caches that a tool rebuilds. `!name` in the ignore file takes one back in.
const CACHES: [&str; 9] = [
    "node_modules",
    "__pycache__",
    ".venv",
    ".tox",
    ".nox",
    ".mypy_cache",
    ".pytest_cache",
    ".ruff_cache",
    ".parcel-cache",
];

#[derive(Default)]
pub struct Rules {
    source: Vec<u8>,
    patterns: Option<Gitignore>,
    /// What is wrong with the file. Its other lines hold all the same.
    pub faults: Vec<String>,
}

impl Rules {
    pub fn parse(source: Vec<u8>) -> Self {
        let mut faults = Vec::new();
        let text = text::decode(&source).unwrap_or_else(|error| {
            faults.push(error.to_string());
            String::from_utf8_lossy(&source).into_owned()
        });
        let mut builder = GitignoreBuilder::new(".");
        for (number, line) in (1..).zip(text.lines()) {
            if let Err(error) = builder.add_line(None, line) {
                faults.push(format!("line {number} is left out: {error}"));
            }
        }
        let patterns = builder.build().map_err(|error| faults.push(error.to_string())).ok();
        Self { source, patterns, faults }
    }

    pub fn were_parsed_from(&self, source: &[u8]) -> bool {
        self.source == source
    }

    /// Whether `path` is left out. Its directories must have been asked about already.
    pub fn ignores(&self, path: &RelPath, is_dir: bool) -> bool {
        let name = path.name();
        if path.bytes() == IGNORE_FILE.as_bytes() {
            return false;
        }
        if outrigger_workspace::is_temporary(OsStr::from_bytes(name)) || is_nfs_remnant(name) {
            return true;
        }
        match self.patterns.as_ref().map(|patterns| patterns.matched(path.as_path(), is_dir)) {
            Some(found) if !found.is_none() => found.is_ignore(),
            _ if !is_dir => false,
            // A volume's own, which only root may read.
            _ if path.bytes() == b"lost+found" => true,
            _ => CACHES.iter().any(|cache| cache.as_bytes() == name),
        }
    }
}

/// The name under which an NFS client keeps a deleted file that is still open.
fn is_nfs_remnant(name: &[u8]) -> bool {
    let digits = name.strip_prefix(b".nfs").filter(|digits| digits.len() == 24);
    digits.is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ignores(rules: &Rules, path: &str) -> bool {
        rules.ignores(&RelPath::new(path.trim_end_matches('/')).unwrap(), path.ends_with('/'))
    }

    #[test]
    fn only_caches_are_left_out_by_default() {
        let rules = Rules::default();
        for path in ["node_modules/", "a/__pycache__/", "lost+found/"] {
            assert!(ignores(&rules, path), "{path}");
        }
        for path in [".git/", "build/", "target/", ".env", "node_modules", "a/lost+found/"] {
            assert!(!ignores(&rules, path), "{path}");
        }
    }

    #[test]
    fn a_bad_line_is_named_and_the_others_hold() {
        let rules = Rules::parse(b"\xef\xbb\xbf*.log\r\n[z-a]\r\n!.venv\r\n/top/\r\n.sync*".into());
        assert!(ignores(&rules, "a/b.log") && ignores(&rules, "top/"));
        assert!(!ignores(&rules, ".venv/") && !ignores(&rules, "a/top/"));
        assert!(!ignores(&rules, IGNORE_FILE));
        assert!(matches!(&rules.faults[..], [fault] if fault.starts_with("line 2 ")));
    }

    #[test]
    fn no_pattern_takes_a_temporary_file_in() {
        let name = outrigger_workspace::temporary_name();
        assert!(ignores(&Rules::parse(b"!*".into()), name.to_str().unwrap()));
    }
}
