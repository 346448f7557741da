//! A response body that is filled as fast as the client reads it, and no faster.

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use axum::body::{Body, Bytes};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

pub const CHUNK_BYTES: usize = 64 << 10;
/// A client that has stopped reading must not hold the pod awake.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// Dropping it ends the body.
pub struct Outflow(mpsc::Sender<Bytes>);

impl Outflow {
    pub fn new() -> (Self, Body) {
        let (sender, mut receiver) = mpsc::channel(2);
        let chunks = futures_util::stream::poll_fn(move |context| {
            receiver.poll_recv(context).map(|chunk| chunk.map(Ok::<_, Infallible>))
        });
        (Self(sender), Body::from_stream(chunks))
    }

    pub async fn send(&self, chunk: Bytes) -> io::Result<()> {
        let gone = |_| io::Error::new(io::ErrorKind::BrokenPipe, "the client stopped reading");
        self.0.send_timeout(chunk, STALL_TIMEOUT).await.map_err(gone)
    }
}

/// For the runtime's blocking threads.
impl io::Write for Outflow {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Handle::current().block_on(self.send(Bytes::copy_from_slice(bytes)))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
