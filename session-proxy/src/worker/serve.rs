//! `session-proxy worker`: runs the proxy's commands on the engine of the local backend.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::process::ExitCode;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use outrigger_exec::{Io, Local, Remote, Running};
use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::codec::FramedRead;
use tokio_util::sync::CancellationToken;

use super::flow::{self, Inbox, Outbox, Outgoing, Port};
use super::frame::{self, Frame, Frames, Message, VERSIONS};

const HELLO_TIMEOUT: Duration = Duration::from_secs(60);

/// Serves until the link drops, and then ends the commands that still run.
pub fn serve() -> ExitCode {
    // Keeps commands from reaching the link through /proc.
    let _ = nix::sys::prctl::set_dumpable(false);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.and_then(|runtime| runtime.block_on(work())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // Not `eprintln`, which panics when stderr has gone with the link.
            let _ =
                io::Write::write_all(&mut io::stderr(), format!("worker: {error}\n").as_bytes());
            ExitCode::FAILURE
        }
    }
}

async fn work() -> io::Result<()> {
    let input = pipe::Receiver::from_owned_fd_unchecked(non_blocking(io::stdin())?)?;
    let mut output = pipe::Sender::from_owned_fd_unchecked(non_blocking(io::stdout())?)?;
    output.write_all(frame::greeting().as_bytes()).await?;

    let (link, mut outgoing) = Outgoing::new();
    let local =
        Local::new(std::env::current_dir().unwrap_or_else(|_| "/".into()), std::env::vars_os());
    let mut worker = Worker { local, link, commands: HashMap::new(), tasks: JoinSet::new() };
    let write = async {
        while let Some(bytes) = outgoing.next().await {
            output.write_all(&bytes).await?;
        }
        Ok(())
    };
    let result = tokio::select! {
        result = worker.read(FramedRead::new(input, Frames::FROM_PROXY)) => result,
        result = write => result,
    };
    drop(outgoing);
    worker.end_commands().await;
    result
}

fn non_blocking(stream: impl AsFd) -> io::Result<OwnedFd> {
    fcntl(&stream, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    stream.as_fd().try_clone_to_owned()
}

struct Worker {
    local: Local,
    link: mpsc::Sender<Frame>,
    commands: HashMap<u32, (Port, CancellationToken)>,
    tasks: JoinSet<u32>,
}

impl Worker {
    async fn read(&mut self, mut frames: FramedRead<pipe::Receiver, Frames>) -> io::Result<()> {
        let mut patience = HELLO_TIMEOUT;
        // A frozen link never closes our stdin, but the pings stop.
        while let Some(frame) = tokio::time::timeout(patience, frames.next()).await? {
            while let Some(Ok(ended)) = self.tasks.try_join_next() {
                self.commands.remove(&ended);
            }
            let Frame { id, message } = frame?;
            match (message, self.commands.get(&id)) {
                (Message::Hello { version, timeout_ms }, _) if VERSIONS.contains(&version) => {
                    patience = Duration::from_millis(timeout_ms.into());
                }
                (Message::Hello { version, .. }, _) => {
                    return Err(io::Error::other(format!("protocol {version} is unknown here")));
                }
                // If the queue is full, its frames show just as well that we live.
                (Message::Ping, _) => {
                    drop(self.link.try_send(Frame { id, message: Message::Ping }))
                }
                (Message::Start(job), None) => {
                    let (io, remote) = Io::pair();
                    let (port, inbox, outbox) = flow::open(id, self.link.clone());
                    self.commands.insert(id, (port, remote.cancel.clone()));
                    let command = relay(self.local.run(*job, io), remote, inbox, outbox);
                    self.tasks.spawn(async move {
                        command.await;
                        id
                    });
                }
                (Message::Cancel, Some((_, cancel))) => cancel.cancel(),
                (message, Some((port, _))) => port.accept(message).map_err(io::Error::other)?,
                (_, None) => {}
            }
        }
        Ok(())
    }

    async fn end_commands(mut self) {
        for (_, (port, cancel)) in self.commands.drain() {
            cancel.cancel();
            port.abandon();
        }
        while self.tasks.join_next().await.is_some() {}
    }
}

/// Carries one command's streams and outcome over the link.
async fn relay(running: Running, remote: Remote, mut inbox: Inbox, outbox: Outbox) {
    let Remote { mut output, stdin, .. } = remote;
    let feed = async {
        loop {
            match inbox.next().await {
                Some(Message::Stdin(bytes)) if bytes.is_empty() => break drop(stdin),
                Some(Message::Stdin(bytes)) => {
                    if stdin.send(bytes).await.is_err() {
                        break outbox.send_data(Bytes::new(), Message::Stdin).await;
                    }
                }
                // A lost link is not the end of the input: the command must not take half for all.
                _ => break,
            }
        }
        std::future::pending().await
    };
    let send = async {
        while let Some((stream, bytes)) = output.recv().await {
            outbox.send_data(bytes, |part| Message::Output(stream, part)).await;
        }
    };
    let outcome = tokio::select! {
        (outcome, ()) = async { tokio::join!(running, send) } => outcome,
        never = feed => never,
    };
    outbox.send(Message::Exit(outcome)).await;
}
