//! Moves bytes unchanged from one connection to another.

mod pipe;

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::task::{Context, Poll, ready};

use nix::errno::Errno;
use tokio::io::Interest;
use tokio::net::TcpStream;

use self::pipe::Pipe;
pub use self::pipe::Pipes;
use crate::conn::{READ_BYTES, Source, Stream};
use crate::failure::Failure;
use crate::meter::Meter;

/// After a read this large, more is likely to follow, and `splice` is worth its extra calls.
const BULK_BYTES: usize = READ_BYTES / 2;

/// Moves `limit` bytes, or all up to end-of-file if that comes first. Returns how many.
///
/// Bulk between plain sockets stays in the kernel. The rest is copied, as is everything when no
/// pipe is free or the kernel refuses `splice`.
pub async fn pump(
    from: &mut Source<'_>,
    to: &Stream,
    limit: u64,
    meter: &Meter<'_>,
    pipes: &Pipes,
) -> Result<u64, Failure> {
    let mut can_splice = from.stream.is_plain() && to.is_plain();
    let (mut moved, mut bulk) = (0, false);
    while moved < limit {
        let most = usize::try_from(limit - moved).unwrap_or(usize::MAX);
        if can_splice && bulk && from.unread.is_empty() {
            let fill = |cx: &mut Context<'_>, socket: &_| poll_fill(cx, socket, most, pipes);
            match poll_fn(|cx| from.stream.with_socket(|socket| fill(cx, socket))).await {
                Ok(Filled::Pipe(pipe)) => {
                    moved += pipe.held() as u64;
                    drain(pipe, to, meter).await?;
                    continue;
                }
                Ok(Filled::NotNow) => {}
                Ok(Filled::Never) => can_splice = false,
                Err(error) => return Err(Failure::Read(from.stream.side, error)),
            }
        }
        if !from.wait().await? {
            break;
        }
        let count = from.unread.len().min(most);
        meter.deliver(to, &from.unread[..count], count).await?;
        from.consume(count);
        moved += count as u64;
        bulk = count >= BULK_BYTES;
    }
    Ok(moved)
}

enum Filled<'a> {
    Pipe(Pipe<'a>),
    /// No pipe is free, or the stream seems to have ended, which a plain read confirms.
    NotNow,
    Never,
}

/// Takes a pipe only once there is something to put in it, so that idle tunnels hold none.
fn poll_fill<'a>(
    cx: &mut Context<'_>,
    socket: &TcpStream,
    most: usize,
    pipes: &'a Pipes,
) -> Poll<io::Result<Filled<'a>>> {
    let unsupported = [Errno::ENOSYS, Errno::EINVAL, Errno::EPERM].map(|errno| Some(errno as i32));
    loop {
        ready!(socket.poll_read_ready(cx))?;
        let mut pipe = match pipes.take() {
            Ok(Some(pipe)) => pipe,
            Ok(None) => return Poll::Ready(Ok(Filled::NotNow)),
            Err(_) => return Poll::Ready(Ok(Filled::Never)),
        };
        return Poll::Ready(match socket.try_io(Interest::READABLE, || pipe.fill(socket, most)) {
            Ok(0) => Ok(Filled::NotNow),
            Ok(_) => Ok(Filled::Pipe(pipe)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
            Err(error) if unsupported.contains(&error.raw_os_error()) => Ok(Filled::Never),
            Err(error) => Err(error),
        });
    }
}

async fn drain(mut pipe: Pipe<'_>, to: &Stream, meter: &Meter<'_>) -> Result<(), Failure> {
    let (mut left, outcome) = match meter.charge(to.side, pipe.held()) {
        Ok(()) => (pipe.held(), Ok(())),
        Err((granted, failure)) => (granted, Err(failure)),
    };
    let mut poll_drain = |cx: &mut Context<'_>, socket: &TcpStream| {
        while left > 0 {
            ready!(socket.poll_write_ready(cx))?;
            match socket.try_io(Interest::WRITABLE, || pipe.drain(socket, left)) {
                Ok(0) => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                Ok(count) => left -= count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
        Poll::Ready(Ok(()))
    };
    let drained = poll_fn(|cx| to.with_socket(|socket| poll_drain(cx, socket))).await;
    drained.map_err(|error| Failure::Write(to.side, error)).and(outcome)
}
