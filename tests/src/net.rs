//! Loopback ports and an HTTP client.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::LazyLock;

use reqwest::blocking::Client;

use crate::{PATIENCE, wait_until};

/// A client that ignores proxy settings and keeps no connection, so tests share nothing through it.
pub fn http() -> &'static Client {
    static CLIENT: LazyLock<Client> = LazyLock::new(|| {
        outrigger_service::install_tls_provider();
        let builder = Client::builder().no_proxy().tls_certs_only([]);
        builder.pool_max_idle_per_host(0).timeout(PATIENCE).build().unwrap()
    });
    &CLIENT
}

/// A free loopback port, for a server that can't take port 0.
///
/// It lies below the kernel's ephemeral range, so no other test's port 0 or outgoing connection
/// takes it first.
pub fn free_port() -> u16 {
    let ports = std::iter::repeat_with(|| fastrand::u16(10_000..32_000));
    ports.take(100).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

/// Waits until a server that the test started accepts connections.
#[track_caller]
pub fn wait_for_port(port: u16) -> SocketAddr {
    let addr = SocketAddr::from(([127, 0, 0, 1], port));
    wait_until(&format!("port {port}"), || TcpStream::connect(addr).is_ok());
    addr
}
