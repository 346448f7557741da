//! Turns inotify events into paths worth a look. Nothing depends on their arriving.
//!
//! Scans add the watches, each before its directory is listed, so ignored trees cost none.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use nix::errno::Errno;
use nix::sys::inotify::{AddWatchFlags as Mask, InitFlags, Inotify, InotifyEvent, WatchDescriptor};
use outrigger_service::lock;
use outrigger_workspace::is_temporary;

use super::inbox::{Event, Inbox};
use crate::path::RelPath;
use crate::side::Side;
use crate::store::dir::DirHook;

const EVENTS: Mask = Mask::IN_ATTRIB
    .union(Mask::IN_CLOSE_WRITE)
    .union(Mask::IN_CREATE)
    .union(Mask::IN_DELETE)
    .union(Mask::IN_MODIFY)
    .union(Mask::IN_MOVE)
    .union(Mask::IN_ONLYDIR);

pub struct Watcher {
    side: Side,
    root: PathBuf,
    inotify: Inotify,
    dirs: Mutex<HashMap<WatchDescriptor, RelPath>>,
    has_gaps: AtomicBool,
}

impl Watcher {
    /// `None` if the system has no inotify to spare.
    pub fn start(side: Side, root: &Path, inbox: Arc<Inbox>) -> Option<Arc<Self>> {
        let start = || {
            let (inotify, (dirs, has_gaps)) =
                (Inotify::init(InitFlags::IN_CLOEXEC)?, Default::default());
            let watcher = Arc::new(Self { side, root: root.into(), inotify, dirs, has_gaps });
            let reader = watcher.clone();
            std::thread::Builder::new().spawn(move || reader.forward(&inbox)).map(|_| watcher)
        };
        start().inspect_err(|error| tracing::warn!(%side, %error, "no inotify; scanning only")).ok()
    }

    pub fn hook(self: &Arc<Self>) -> DirHook {
        let watcher = self.clone();
        Box::new(move |dir| watcher.watch(dir))
    }

    /// Whether every directory has its watch.
    pub fn is_whole(&self) -> bool {
        !self.has_gaps.load(Relaxed)
    }

    fn watch(&self, dir: &RelPath) {
        let follow = if dir.is_root() { Mask::empty() } else { Mask::IN_DONT_FOLLOW };
        // Locked first, so that no event of the new watch is read before its path is known.
        let mut dirs = lock(&self.dirs);
        match self.inotify.add_watch(&self.root.join(dir.as_path()), EVENTS | follow) {
            Ok(watch) => _ = dirs.insert(watch, dir.clone()),
            Err(Errno::ENOENT | Errno::ENOTDIR | Errno::EACCES) => {}
            Err(error) => self.note_gap(error),
        }
    }

    fn note_gap(&self, error: Errno) {
        if !self.has_gaps.swap(true, Relaxed) {
            let side = self.side;
            tracing::warn!(%side, %error, "not every directory can be watched; scans make up for it");
        }
    }

    fn forward(&self, inbox: &Inbox) {
        loop {
            match self.inotify.read_events() {
                Ok(events) => {
                    let paths: Vec<_> = events.into_iter().filter_map(|e| self.path(e)).collect();
                    inbox.mark(self.side, paths);
                }
                Err(Errno::EINTR) => {}
                Err(error) => return self.note_gap(error),
            }
        }
    }

    /// The root stands for events that were lost.
    fn path(&self, event: InotifyEvent) -> Option<(RelPath, Event)> {
        if event.mask.intersects(Mask::IN_Q_OVERFLOW | Mask::IN_UNMOUNT) {
            return Some((RelPath::default(), Event::Other));
        }
        let mut dirs = lock(&self.dirs);
        if event.mask.contains(Mask::IN_IGNORED) {
            dirs.remove(&event.wd);
        }
        let path = dirs.get(&event.wd)?.join(event.name.filter(|name| !is_temporary(name))?);
        let kind = match event.mask {
            Mask::IN_CREATE => Event::Created,
            Mask::IN_MODIFY => Event::Modified,
            Mask::IN_CLOSE_WRITE => Event::Closed,
            _ => Event::Other,
        };
        (!path.is_own()).then_some((path, kind))
    }
}
