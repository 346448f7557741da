//! The kernel pipes that `splice` needs, shared among all connections.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Mutex;

use nix::fcntl::{FcntlArg, OFlag, SpliceFFlags, fcntl, splice};
use outrigger_service::lock;
use tokio::sync::{Semaphore, SemaphorePermit};

/// Few, since the kernel's allowance for pipes is shared by every pod with our uid on the node.
const MAX_PIPES: usize = 8;
const PIPE_BYTES: usize = 512 << 10;

type Ends = (OwnedFd, OwnedFd);

pub struct Pipes {
    slots: Semaphore,
    empty: Mutex<Vec<Ends>>,
}

impl Pipes {
    pub fn new() -> Self {
        let slots = if is_gvisor() { 0 } else { MAX_PIPES };
        Self { slots: Semaphore::new(slots), empty: Mutex::default() }
    }

    /// An empty pipe, or `None` if none is free.
    pub fn take(&self) -> io::Result<Option<Pipe<'_>>> {
        let Ok(slot) = self.slots.try_acquire() else { return Ok(None) };
        let ends = lock(&self.empty).pop().map_or_else(open, Ok)?;
        Ok(Some(Pipe { ends: Some(ends), held: 0, home: self, _slot: slot }))
    }
}

/// gVisor's `splice` from a pipe to a TCP socket can deliver the right number of wrong bytes, with
/// no error. It saves no copy there either. gVisor is known by the kernel that it claims to be.
fn is_gvisor() -> bool {
    nix::sys::utsname::uname().is_ok_and(|kernel| {
        kernel.version().to_string_lossy().contains("Sun Jan 10 15:06:54 PST 2016")
            || kernel.release().to_string_lossy().contains("gvisor")
    })
}

/// Fails past the kernel's allowance, where a pipe would be so small that copying is quicker.
fn open() -> io::Result<Ends> {
    let ends = nix::unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
    fcntl(&ends.1, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES as i32))?;
    Ok(ends)
}

/// A borrowed pipe. One that is dropped with bytes in it is closed, so they reach no one else.
pub struct Pipe<'a> {
    ends: Option<Ends>,
    held: usize,
    home: &'a Pipes,
    _slot: SemaphorePermit<'a>,
}

impl Pipe<'_> {
    pub fn held(&self) -> usize {
        self.held
    }

    pub fn fill(&mut self, from: impl AsFd, most: usize) -> io::Result<usize> {
        let count = transfer(from, &self.ends().1, most.min(PIPE_BYTES))?;
        self.held += count;
        Ok(count)
    }

    pub fn drain(&mut self, to: impl AsFd, most: usize) -> io::Result<usize> {
        let count = transfer(&self.ends().0, to, most)?;
        self.held -= count;
        Ok(count)
    }

    fn ends(&self) -> &Ends {
        self.ends.as_ref().expect("taken only on drop")
    }
}

impl Drop for Pipe<'_> {
    fn drop(&mut self) {
        if self.held == 0 {
            lock(&self.home.empty).extend(self.ends.take());
        }
    }
}

fn transfer(from: impl AsFd, to: impl AsFd, most: usize) -> io::Result<usize> {
    Ok(splice(from, None, to, None, most, SpliceFFlags::SPLICE_F_NONBLOCK)?)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn pipes_are_limited_and_never_lent_with_old_bytes() {
        let pipes = Pipes::new();
        let mut lent: Vec<_> = std::iter::from_fn(|| pipes.take().unwrap()).take(99).collect();
        assert_eq!(lent.len(), MAX_PIPES);
        let (reader, mut writer) = io::pipe().unwrap();
        writer.write_all(b"private").unwrap();
        assert_eq!(lent[0].fill(&reader, 99).unwrap(), 7);
        lent.clear();
        lent.extend(std::iter::from_fn(|| pipes.take().unwrap()));
        assert_eq!(lent.len(), MAX_PIPES);
        for pipe in &mut lent {
            assert_eq!(pipe.drain(&writer, 99).unwrap_err().kind(), io::ErrorKind::WouldBlock);
        }
    }
}
