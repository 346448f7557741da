//! The scan before a push.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use outrigger_workspace::{Kind, Next, Root, Stat, is_temporary, walk};

use super::reply::Refusals;
use super::{local, policy};

#[derive(Default)]
pub struct Survey {
    pub files: BTreeMap<String, Stat>,
    /// What is in these is not known to be absent: checkouts, and folders that can't be read.
    unseen: HashSet<PathBuf>,
}

impl Survey {
    pub fn of(root: &Root, refusals: &mut Refusals) -> Self {
        let mut survey = Self::default();
        walk(root.dir(), |entry| {
            let entry = match entry {
                Ok(entry) if is_temporary(entry.name) => return Next::Skip,
                Ok(entry) if policy::is_synced(&entry) => entry,
                Ok(entry) => return survey.pass_over(entry.path),
                Err(unreadable) => {
                    refusals.add(&unreadable.path.to_string_lossy(), &unreadable.source);
                    return survey.pass_over(&unreadable.path);
                }
            };
            let Some(path) = entry.path.to_str() else {
                refusals.add(&entry.path.to_string_lossy(), "the name is not UTF-8");
                return Next::Skip;
            };
            let stat = match entry.stat.kind {
                Kind::File => Some(entry.stat),
                Kind::Symlink => local::find(root, path)
                    .inspect_err(|error| refusals.add(path, error))
                    .unwrap_or_default()
                    .map(|found| found.stat),
                Kind::Directory | Kind::Other => None,
            };
            survey.files.extend(stat.map(|stat| (path.to_owned(), stat)));
            Next::Continue
        });
        survey
    }

    pub fn bytes(&self) -> u64 {
        self.files.values().fold(0, |sum, stat| sum.saturating_add(stat.size))
    }

    /// Whether the scan would have met a file at `path`, and met none.
    pub fn lacks(&self, path: &str) -> bool {
        !self.files.contains_key(path)
            && policy::is_scanned(path)
            && !Path::new(path).ancestors().skip(1).any(|folder| self.unseen.contains(folder))
    }

    fn pass_over(&mut self, path: &Path) -> Next {
        self.unseen.insert(path.into());
        Next::Skip
    }
}
