//! As much of a SPDY/3.1 client as exec needs. Kubernetes uses it without flow control.

use std::io;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

use super::Exec;
use super::link::{self, CHUNK, CLOSE, End, RESIZE, STATUS, STDERR, STDIN, STDOUT};

const SYN_STREAM: u32 = 0x8003_0001;
const SYN_REPLY: u32 = 0x8003_0002;
const FIN: u8 = 1;
const ZLIB_HEADER: [u8; 2] = [0x78, 0x01];

/// A connection with one stream for each channel.
pub(super) struct Session {
    reader: BufReader<OwnedReadHalf>,
    writer: OwnedWriteHalf,
}

impl Session {
    pub async fn open(socket: TcpStream, host: &str, path: &str, exec: &Exec) -> io::Result<Self> {
        let (reader, writer) = socket.into_split();
        let mut session = Self { reader: BufReader::new(reader), writer };
        session.upgrade(host, path).await?;
        let channels = [
            (STDIN, "stdin", exec.stdin),
            (STDOUT, "stdout", exec.stdout),
            (STDERR, "stderr", exec.stderr),
            (STATUS, "error", true),
            (RESIZE, "resize", exec.tty),
        ];
        let wanted = channels.into_iter().filter(|(.., wanted)| *wanted);
        for (index, (channel, name, _)) in wanted.enumerate() {
            session.writer.write_all(&syn_stream(channel, name, index == 0)).await?;
            // The server drops data for a stream that it has not answered yet.
            while read_frame(&mut session.reader).await?.0 != SYN_REPLY {}
        }
        Ok(session)
    }

    async fn upgrade(&mut self, host: &str, path: &str) -> io::Result<()> {
        let request = format!(
            "POST {path} HTTP/1.1\r\nHost: {host}\r\nConnection: Upgrade\r\nUpgrade: SPDY/3.1\r\n\
             X-Stream-Protocol-Version: v4.channel.k8s.io\r\nContent-Length: 0\r\n\r\n"
        );
        self.writer.write_all(request.as_bytes()).await?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") && self.reader.read_line(&mut head).await? > 0 {}
        if head.starts_with("HTTP/1.1 101") { Ok(()) } else { Err(io::Error::other(head)) }
    }

    pub async fn relay(self, mut end: End) {
        let Self { mut reader, mut writer } = self;
        let input = async {
            while let Some(message) = end.receive.recv().await {
                if message[0] == CLOSE {
                    let _ = writer.write_all(&frame(stream_id(message[1]), FIN, &[])).await;
                    continue;
                }
                for chunk in message[1..].chunks(CHUNK) {
                    let _ = writer.write_all(&frame(stream_id(message[0]), 0, chunk)).await;
                }
            }
        };
        let output = async {
            while let Ok((id, data)) = read_frame(&mut reader).await {
                let channel = [STDOUT, STDERR, STATUS].into_iter().find(|it| stream_id(*it) == id);
                if let Some(channel) = channel.filter(|_| !data.is_empty()) {
                    let _ = end.send.send(link::frame(channel, &data)).await;
                }
            }
        };
        tokio::select! {
            () = input => {}
            () = output => {}
            () = end.send.closed() => {}
        }
    }
}

/// A client's streams have odd ids that rise.
fn stream_id(channel: u8) -> u32 {
    u32::from(channel) * 2 + 1
}

/// `first` is a stream's id for data, or the version and type of a control frame.
fn frame(first: u32, flags: u8, payload: &[u8]) -> Vec<u8> {
    let flags_and_length = u32::from(flags) << 24 | payload.len() as u32;
    [&first.to_be_bytes(), &flags_and_length.to_be_bytes(), payload].concat()
}

async fn read_frame(reader: &mut BufReader<OwnedReadHalf>) -> io::Result<(u32, Vec<u8>)> {
    let first = reader.read_u32().await?;
    let mut payload = vec![0; reader.read_u32().await? as usize & 0xff_ffff];
    reader.read_exact(&mut payload).await?;
    Ok((first, payload))
}

/// Opens a stream. All header blocks form one zlib stream, which stored blocks are enough for.
fn syn_stream(channel: u8, name: &str, first: bool) -> Vec<u8> {
    let sized = |text: &str| [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat();
    let headers = [1u32.to_be_bytes().to_vec(), sized("streamtype"), sized(name)].concat();
    let stored = |data: &[u8]| {
        let length = data.len() as u16;
        [&[0][..], &length.to_le_bytes(), &(!length).to_le_bytes(), data].concat()
    };
    let mut payload = stream_id(channel).to_be_bytes().to_vec();
    // No associated stream, priority or slot.
    payload.extend([0; 6]);
    payload.extend(ZLIB_HEADER.iter().filter(|_| first));
    // The empty block is a flush.
    payload.extend([stored(&headers), stored(&[])].concat());
    frame(SYN_STREAM, 0, &payload)
}
