//! The relay between a client's WebSocket and the far end, where faults strike.

use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::sync::{mpsc, watch};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};

use super::{Ending, Exec, Protocol};

pub(super) const STDIN: u8 = 0;
pub(super) const STDOUT: u8 = 1;
pub(super) const STDERR: u8 = 2;
pub(super) const STATUS: u8 = 3;
pub(super) const RESIZE: u8 = 4;
/// In v5, the message that ends the channel in its second byte.
pub(super) const CLOSE: u8 = 255;

/// The most output in one message.
pub(super) const CHUNK: usize = 32 * 1024;

/// How long a client has to answer a close, so that no reset overtakes the last output.
const LINGER: Duration = Duration::from_secs(30);

type Socket = WebSocketStream<TokioIo<Upgraded>>;

/// One side of a pair of short queues of messages, each starting with its channel's byte.
///
/// Dropping it is what the other side sees as a dropped socket.
pub(super) struct End {
    pub send: mpsc::Sender<Bytes>,
    pub receive: mpsc::Receiver<Bytes>,
}

pub(super) fn pair() -> (End, End) {
    let ((to_far, from_near), (to_near, from_far)) = (mpsc::channel(2), mpsc::channel(2));
    (End { send: to_far, receive: from_far }, End { send: to_near, receive: from_near })
}

pub(super) fn frame(channel: u8, payload: &[u8]) -> Bytes {
    [&[channel], payload].concat().into()
}

pub(super) fn status(status: &Value) -> Bytes {
    frame(STATUS, status.to_string().as_bytes())
}

pub(super) fn success() -> Bytes {
    status(&json!({"metadata": {}, "status": "Success"}))
}

/// The default read buffer is cleared on every read, which is slow without optimisation.
pub(super) fn socket_config() -> Option<WebSocketConfig> {
    Some(WebSocketConfig::default().read_buffer_size(4096))
}

/// What the test wants of a link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    Run,
    Freeze,
    End(Ending),
}

pub(super) struct Link {
    pub exec: Exec,
    pub protocol: Protocol,
    pub far_end: End,
    pub orders: watch::Receiver<Order>,
    pub spoil: Option<(usize, Ending)>,
}

impl Link {
    pub async fn run(self, upgrade: OnUpgrade) {
        let Self { exec, protocol, far_end, mut orders, spoil } = self;
        let Ok(stream) = upgrade.await else { return };
        let socket = Socket::from_raw_socket(TokioIo::new(stream), Role::Server, socket_config());
        let (mut sink, mut source) = socket.await.split();
        let lowest = [(exec.stdout, STDOUT), (exec.stderr, STDERR)].into_iter().find(|it| it.0);
        let opening = frame(lowest.map_or(STATUS, |(_, channel)| channel), &[]);
        let _ = sink.send(Message::Binary(opening)).await;
        let relay = async {
            tokio::select! {
                () = carry_input(&mut source, far_end.send, protocol) => Ending::NoStatus,
                ending = carry_output(far_end.receive, &mut sink, spoil) => ending,
            }
        };
        match obey(&mut orders, relay).await {
            Ending::Cut => return,
            Ending::NoStatus => {}
            Ending::FalseSuccess => drop(sink.send(Message::Binary(success())).await),
        }
        drop(orders);
        let close = CloseFrame { code: CloseCode::Normal, reason: "".into() };
        let _ = sink.send(Message::Close(Some(close))).await;
        let _ = tokio::time::timeout(LINGER, source.count()).await;
    }
}

/// Runs the relay while the order is to run. A frozen relay is simply not polled.
async fn obey(orders: &mut watch::Receiver<Order>, relay: impl Future<Output = Ending>) -> Ending {
    let mut relay = std::pin::pin!(relay);
    loop {
        let order = *orders.borrow_and_update();
        if let Order::End(ending) = order {
            return ending;
        }
        tokio::select! {
            biased;
            changed = orders.changed() => if changed.is_err() { return Ending::Cut },
            ending = &mut relay, if order == Order::Run => return ending,
        }
    }
}

/// Like the real server, this reads nothing while stdin is backed up, so pongs stop too.
async fn carry_input(
    source: &mut SplitStream<Socket>,
    to: mpsc::Sender<Bytes>,
    protocol: Protocol,
) {
    while let Some(Ok(message)) = source.next().await {
        let Message::Binary(message) = message else { continue };
        match (&message[..], protocol) {
            ([STDIN | RESIZE, _, ..], _) | ([CLOSE, STDIN], Protocol::V5) => {
                let _ = to.send(message).await;
            }
            ([CLOSE, ..=RESIZE], Protocol::V5) => {}
            ([CLOSE, ..], Protocol::V5) => return,
            _ => {}
        }
    }
}

/// A good end is `NoStatus` too: the real status has gone through by then.
async fn carry_output(
    mut from: mpsc::Receiver<Bytes>,
    sink: &mut SplitSink<Socket, Message>,
    spoil: Option<(usize, Ending)>,
) -> Ending {
    let (mut left, ending) = spoil.unwrap_or((usize::MAX, Ending::NoStatus));
    while let Some(mut message) = from.recv().await {
        if message[0] == STATUS && spoil.is_some() || left == 0 {
            break;
        }
        message.truncate(left.saturating_add(1));
        left -= message.len() - 1;
        if sink.send(Message::Binary(message)).await.is_err() {
            return Ending::Cut;
        }
        if left == 0 {
            break;
        }
    }
    ending
}
