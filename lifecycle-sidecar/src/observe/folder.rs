//! inotify on the exit-code file's folder. It only makes things quick: polling finds all changes.

use std::ffi::OsString;
use std::future::pending;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, InotifyEvent};
use outrigger_idle::ExitFile;
use tokio::net::unix::pipe::Receiver;

pub struct FolderWatch {
    folder: PathBuf,
    name: OsString,
    /// `None` while the folder is missing, or the user's inotify instances are used up.
    inotify: Option<(Inotify, Receiver)>,
}

impl FolderWatch {
    pub fn new(file: &ExitFile) -> Self {
        let name = file.path().file_name().unwrap_or_default().to_owned();
        let mut watch = Self { folder: file.folder().to_owned(), name, inotify: None };
        if let Err(error) = watch.start() {
            tracing::warn!("watching {}: {error}; polling it", watch.folder.display());
        }
        watch
    }

    /// Resolves when the file, or one of the handshake's beside it, may have changed.
    pub async fn changed(&mut self) {
        let Some((inotify, readiness)) = &self.inotify else {
            if !self.folder.is_dir() || self.start().is_err() {
                pending::<()>().await;
            }
            return;
        };
        while readiness.readable().await.is_ok() {
            let events = match readiness.try_io(|| Ok(inotify.read_events()?)) {
                Ok(events) => events,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
                Err(_) => break,
            };
            if events.iter().any(|event| event.mask.contains(AddWatchFlags::IN_IGNORED)) {
                break;
            }
            if events.iter().any(|event| self.matters(event)) {
                return;
            }
            // An agent that keeps the folder busy must not starve the other tasks.
            tokio::task::yield_now().await;
        }
        self.inotify = None;
    }

    fn start(&mut self) -> io::Result<()> {
        let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?;
        let changes = AddWatchFlags::IN_CLOSE_WRITE | AddWatchFlags::IN_MOVED_TO;
        inotify.add_watch(&self.folder, changes)?;
        // tokio's pipe is its safe way to wait for any descriptor.
        let readiness = Receiver::from_owned_fd_unchecked(inotify.as_fd().try_clone_to_owned()?)?;
        self.inotify = Some((inotify, readiness));
        Ok(())
    }

    /// An event with no name says that others were lost.
    fn matters(&self, event: &InotifyEvent) -> bool {
        event.name.as_ref().is_none_or(|name| name.as_bytes().starts_with(self.name.as_bytes()))
    }
}
