//! A far end in a container runtime's streaming server.
//!
//! As in a cluster, v4 is passed through and v5 is translated to SPDY: the runtime's own WebSocket
//! server stops at v4, which can't end stdin.

use std::io;
use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use http::{HeaderValue, Uri};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::{WebSocketStream, client_async_with_config};

use super::link::{self, End};
use super::{Exec, Locate, Protocol, spdy};

pub(super) async fn start(locate: Arc<Locate>, exec: &Exec, protocol: Protocol) -> io::Result<End> {
    let asked = exec.clone();
    let url =
        tokio::task::spawn_blocking(move || locate(&asked)).await?.map_err(io::Error::other)?;
    let url: Uri = url.parse().map_err(io::Error::other)?;
    let authority = url.authority().map_or("", |authority| authority.as_str());
    let socket = TcpStream::connect(authority).await?;
    socket.set_nodelay(true)?;
    let (near, far) = link::pair();
    if protocol == Protocol::V5 {
        let session = spdy::Session::open(socket, authority, url.path(), exec).await?;
        tokio::spawn(session.relay(far));
    } else {
        let request = format!("ws://{authority}{}", url.path()).into_client_request();
        let mut request = request.map_err(io::Error::other)?;
        let name = HeaderValue::from_static(protocol.name());
        request.headers_mut().insert("sec-websocket-protocol", name);
        let opened = client_async_with_config(request, socket, link::socket_config()).await;
        tokio::spawn(relay(opened.map_err(io::Error::other)?.0, far));
    }
    Ok(near)
}

async fn relay(socket: WebSocketStream<TcpStream>, mut end: End) {
    let (mut sink, mut source) = socket.split();
    let input = async {
        while let Some(message) = end.receive.recv().await {
            let _ = sink.send(Message::Binary(message)).await;
        }
    };
    let output = async {
        while let Some(Ok(message)) = source.next().await {
            // The link has sent an empty opening message of its own.
            if message.is_binary() && message.len() > 1 {
                let _ = end.send.send(message.into_data()).await;
            }
        }
    };
    tokio::select! {
        () = input => {}
        () = output => {}
        () = end.send.closed() => {}
    }
}
