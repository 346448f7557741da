//! Connects to the first of a host's addresses that answers, after RFC 8305.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;

use crate::conn::Socket;

/// How long an attempt runs alone before the next one joins it.
const HEAD_START: Duration = Duration::from_millis(250);
const MAX_ATTEMPTS: usize = 8;

pub async fn connect(addresses: Vec<IpAddr>, port: u16) -> io::Result<(Socket, IpAddr)> {
    let attempt = |ip| async move {
        let socket = TcpStream::connect((ip, port)).await?;
        socket.set_nodelay(true)?;
        Ok((Socket(socket), ip))
    };
    race(alternate(addresses).into_iter().take(MAX_ATTEMPTS).map(attempt)).await
}

/// The resolver's order, but with the families taking turns.
fn alternate(addresses: Vec<IpAddr>) -> Vec<IpAddr> {
    let mut seen = [0, 0];
    let mut turn = |ip: &IpAddr| {
        seen[usize::from(ip.is_ipv6())] += 1;
        seen[usize::from(ip.is_ipv6())]
    };
    let mut turns: Vec<_> = addresses.into_iter().map(|ip| (turn(&ip), ip)).collect();
    turns.sort_by_key(|(turn, _)| *turn);
    turns.into_iter().map(|(_, ip)| ip).collect()
}

async fn race<T>(
    mut waiting: impl ExactSizeIterator<Item = impl Future<Output = io::Result<T>>>,
) -> io::Result<T> {
    let mut running = FuturesUnordered::new();
    let mut telling: Option<io::Error> = None;
    loop {
        running.extend(waiting.next());
        tokio::select! {
            biased;
            outcome = running.next() => match outcome {
                Some(Ok(connected)) => return Ok(connected),
                // A refusal says more than the lack of a route for the other family.
                Some(Err(error)) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    telling = Some(error);
                }
                Some(Err(error)) => telling = telling.or(Some(error)),
                None => return Err(telling.unwrap_or_else(|| io::Error::other("no address"))),
            },
            () = tokio::time::sleep(HEAD_START), if waiting.len() > 0 => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_take_turns() {
        let list = |text: &str| text.split(' ').map(|ip| ip.parse().unwrap()).collect::<Vec<_>>();
        assert_eq!(alternate(list("::1 ::2 ::3 127.0.0.1")), list("::1 127.0.0.1 ::2 ::3"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_address_costs_only_its_head_start() {
        let started = tokio::time::Instant::now();
        let attempt = |seconds| async move {
            tokio::time::sleep(Duration::from_secs(seconds)).await;
            Ok(seconds)
        };
        assert_eq!(race([100, 0].into_iter().map(attempt)).await.unwrap(), 0);
        assert_eq!(started.elapsed(), HEAD_START);
    }
}
