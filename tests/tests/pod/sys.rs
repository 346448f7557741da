//! The one system call that has no safe wrapper here.
#![allow(unsafe_code)]

use nix::errno::Errno;
use nix::libc;

/// Moves the calling thread, and all that it starts from now on, to a new network namespace.
pub fn unshare_network() -> nix::Result<()> {
    // SAFETY: the call takes no pointer, and this flag leaves memory and descriptors as they are.
    Errno::result(unsafe { libc::unshare(libc::CLONE_NEWNET) }).map(drop)
}
