//! Lists a directory store, without following a link or leaving its file system.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;

use outrigger_workspace::{Kind, Next, Stat, Unreadable, walk};

use super::DirStore;
use super::read::listed;
use crate::entry::{Obstacle, Seen};
use crate::path::{OWN_DIR, RelPath};
use crate::rules::Rules;
use crate::store::Sink;

pub(super) fn scan(
    store: &DirStore,
    from: &RelPath,
    rules: &Rules,
    sink: &mut Sink,
) -> io::Result<RelPath> {
    let mut dir = store.root()?.dir().clone();
    let device = Stat::of(&dir)?.device;
    let mut report = |path: &RelPath, stat: io::Result<Stat>| {
        let seen = classify(path, stat, rules, device);
        let enters = seen.is_dir();
        if let Some(hook) = store.on_dir.as_ref().filter(|_| enters && !path.is_own()) {
            hook(path);
        }
        if !seen.is_absent() {
            sink(path.clone(), seen);
        }
        enters
    };

    let mut reached = RelPath::default();
    store.on_dir.iter().for_each(|hook| hook(&reached));
    for name in from.bytes().split(|byte| *byte == b'/').filter(|name| !name.is_empty()) {
        let name = OsStr::from_bytes(name);
        reached = reached.join(name);
        let stat = dir.stat(name).and_then(|stat| stat.ok_or(ErrorKind::NotFound.into()));
        if !report(&reached, stat) {
            return Ok(reached);
        }
        match dir.dir(name) {
            Ok(inner) => dir = inner,
            Err(error) => {
                report(&reached, Err(error));
                return Ok(reached);
            }
        }
    }

    let mut root_error = None;
    walk(&dir, |found| {
        let (path, stat) = match found {
            Ok(entry) => (from.join(entry.path), Ok(entry.stat)),
            Err(Unreadable { path, source }) => (from.join(path), Err(source)),
        };
        if path.is_root() {
            root_error = stat.err();
        } else if path.bytes() != OWN_DIR.as_bytes() && report(&path, stat) {
            return Next::Continue;
        }
        Next::Skip
    });
    root_error.map_or(Ok(reached), Err)
}

fn classify(path: &RelPath, stat: io::Result<Stat>, rules: &Rules, device: u64) -> Seen {
    let stat = match stat {
        Ok(stat) => stat,
        Err(error) if error.kind() == ErrorKind::NotFound => return Seen::Absent,
        Err(error) => return Seen::Blocked(Obstacle::Unreadable(error.to_string().into())),
    };
    let is_dir = stat.kind == Kind::Directory;
    if rules.ignores(path, is_dir) {
        Seen::Blocked(Obstacle::Ignored)
    } else if is_dir && stat.device != device {
        // Unmounting it would look like the deletion of all that it holds.
        Seen::Blocked(Obstacle::Special("another file system"))
    } else {
        let special = Seen::Blocked(Obstacle::Special("a pipe, socket or device"));
        listed(&stat).map_or(special, Seen::Present)
    }
}
