//! Relays both directions of a tunnel until each has ended.

use std::io::ErrorKind;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::Either;

use crate::client_hello;
use crate::conn::{Conn, Source, Stream};
use crate::exchange::Exchange;
use crate::failure::Failure;
use crate::policy::Refusal;

/// End-of-file is passed on as end-of-file, and anything else as a reset.
///
/// When this fails, or is dropped, the caller resets the client.
pub async fn relay(
    exchange: &Exchange<'_>,
    client: &mut Conn,
    remote: &mut Conn,
) -> Result<(), Failure> {
    let (mut from_client, mut from_remote) = (client.source(), remote.source());
    let (to_client, to_remote) = (from_client.stream, from_remote.stream);
    let mut unfinished = ResetOnDrop(Some(to_remote));
    let broken = AtomicBool::new(false);
    let mut up = pin!(async {
        // Only this direction waits, so a server that speaks first is heard.
        check_server_name(exchange, &mut from_client).await?;
        one_way(exchange, &mut from_client, to_remote, &broken).await
    });
    let mut down = pin!(one_way(exchange, &mut from_remote, to_client, &broken));
    let (first, other_way) = tokio::select! {
        first = &mut up => (first, Either::Left(down)),
        first = &mut down => (first, Either::Right(up)),
    };
    match first {
        Ok(()) => other_way.await?,
        // What a peer sent before it reset is still to be delivered.
        Err(failure @ Failure::Write(..)) => {
            broken.store(true, Relaxed);
            other_way.await.and(Err(failure))?;
        }
        Err(failure) => return Err(failure),
    }
    unfinished.0 = None;
    Ok(())
}

async fn one_way(
    exchange: &Exchange<'_>,
    from: &mut Source<'_>,
    to: &Stream,
    broken: &AtomicBool,
) -> Result<(), Failure> {
    match exchange.pump(from, to, u64::MAX).await {
        // The kernel tells of a reset once. After a write has met it, a read gets end-of-file.
        Ok(_) if broken.load(Relaxed) => {}
        Ok(_) => to.finish().await,
        // The peer closed in good order, and only has no use for these last bytes.
        Err(Failure::Write(_, error)) if error.kind() == ErrorKind::BrokenPipe => {}
        Err(failure) => return Err(failure),
    }
    Ok(())
}

/// Holds back the client's first bytes until their TLS server name, if any, has been judged.
async fn check_server_name(exchange: &Exchange<'_>, from: &mut Source<'_>) -> Result<(), Failure> {
    if !from.wait().await? || !exchange.proxy.policy().has_host_rules() {
        return Ok(());
    }
    let hello = from.peek(client_hello::MAX_BYTES, client_hello::server_name);
    let why = match exchange.handshake(hello).await {
        Ok((None, _)) => return Ok(()),
        Ok((Some(name), _)) => return exchange.admit_server_name(name),
        Err(Failure::Malformed(_, why)) => why.0,
        Err(Failure::TooLarge(..)) => "the ClientHello is too large",
        Err(Failure::Cut(_) | Failure::HandshakeTimeout(_)) => "the ClientHello was not finished",
        Err(failure) => return Err(failure),
    };
    exchange.note(exchange.proxy.policy().enforce(Refusal::UnreadableHello(why))?);
    Ok(())
}

struct ResetOnDrop<'a>(Option<&'a Stream>);

impl Drop for ResetOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(stream) = self.0 {
            stream.reset_on_drop();
        }
    }
}
