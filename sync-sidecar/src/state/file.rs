//! The state as a file in the workspace.

use std::fs::{File, TryLockError};
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use outrigger_workspace::{Dir, Staged, Stat};

use super::Medium;
use crate::path::OWN_DIR;
use crate::store::dir::DirStore;

const STATE: &str = "sync-state";
const LOCK: &str = "sync-lock";
const LOCK_WAIT: Duration = Duration::from_secs(60);

pub struct StateFile {
    workspace: Arc<DirStore>,
    /// Our own directory, while the lock is held.
    dir: Option<Dir>,
    lock: Option<File>,
    /// The file as this process last saw it.
    known: Option<Stat>,
}

impl StateFile {
    pub fn new(workspace: Arc<DirStore>) -> Self {
        Self { workspace, dir: None, lock: None, known: None }
    }

    fn dir(&self) -> io::Result<&Dir> {
        self.dir.as_ref().ok_or_else(|| ErrorKind::NotFound.into())
    }
}

impl Medium for StateFile {
    fn acquire(&mut self, read_only: bool) -> io::Result<bool> {
        (self.dir, self.lock) = if read_only {
            let dir = self.workspace.root()?.dir().dir(OWN_DIR).ok();
            let lock = dir.as_ref().and_then(|dir| dir.open_file(LOCK).ok());
            (dir, lock.map(|(file, _)| file))
        } else {
            let dir = self.workspace.own_dir()?;
            let (lock, _) = dir.append_to(LOCK)?;
            (Some(dir), Some(lock))
        };
        let started = Instant::now();
        let attempt = if read_only { File::try_lock_shared } else { File::try_lock };
        // Any other error is a file system without locks.
        while let Some(Err(TryLockError::WouldBlock)) = self.lock.as_ref().map(attempt) {
            if started.elapsed() > LOCK_WAIT {
                return Err(io::Error::other("another sync has held the lock for a minute"));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        let found = self.dir.as_ref().map_or(Ok(None), |dir| dir.stat(STATE))?;
        Ok(std::mem::replace(&mut self.known, found) == found)
    }

    fn release(&mut self) {
        (self.dir, self.lock) = (None, None);
    }

    fn open(&mut self) -> io::Result<Option<Box<dyn Read>>> {
        match self.dir().and_then(|dir| dir.open_file(STATE)) {
            Ok((file, _)) => Ok(Some(Box::new(BufReader::new(file)))),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn append(&mut self, bytes: &[u8], durably: bool) -> io::Result<()> {
        let (mut file, stat) = self.dir()?.append_to(STATE)?;
        if Some(stat) != self.known {
            return Err(io::Error::other("the file was changed by someone else"));
        }
        file.write_all(bytes)?;
        if durably {
            file.sync_data()?;
        }
        self.known = Some(Stat::of(&file)?);
        Ok(())
    }

    fn replace(&mut self, fill: &dyn Fn(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
        let dir = self.dir()?.clone();
        let mut staged = Staged::new(&self.workspace.staging()?)?;
        fill(&mut staged)?;
        staged.file().sync_all()?;
        staged.commit(&dir, STATE)?;
        self.known = Some(Stat::of(staged.file())?);
        dir.sync()
    }

    fn discard(&mut self) -> io::Result<()> {
        self.known = None;
        match self.dir().and_then(|dir| dir.remove_file(STATE).and_then(|()| dir.sync())) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }
}
