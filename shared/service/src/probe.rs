//! `BINARY probe`: a readiness check for an image with no shell.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_REPLY_BYTES: u64 = 64 << 10;

pub(crate) fn run(addr: Option<SocketAddr>) -> ! {
    let failure = match addr.map(|addr| (addr, ask(addr))) {
        None => "there is no listener to ask; set ADMIN_ADDR".to_owned(),
        Some((addr, Err(error))) => format!("asking {addr}: {error}"),
        Some((_, Ok(reply))) if reply.split(' ').nth(1) == Some("200") => std::process::exit(0),
        Some((_, Ok(reply))) => reply.rsplit("\r\n").next().unwrap_or_default().to_owned(),
    };
    eprintln!("not ready: {failure}");
    std::process::exit(1)
}

fn ask(mut addr: SocketAddr) -> io::Result<String> {
    if addr.ip().is_unspecified() {
        let v4 = addr.is_ipv4();
        addr.set_ip(if v4 { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    let mut stream = TcpStream::connect_timeout(&addr, TIMEOUT)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(b"GET /readyz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")?;
    let mut reply = String::new();
    stream.take(MAX_REPLY_BYTES).read_to_string(&mut reply)?;
    Ok(reply)
}
