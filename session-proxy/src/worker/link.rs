//! The proxy's end of the link to a worker.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use outrigger_exec::{Io, Job, Outcome, Running, Stream};
use outrigger_service::lock;
use tokio::sync::mpsc;
use tokio_util::codec::Decoder;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::flow::{self, Outgoing, Port};
use super::frame::{self, Frame, Frames, Message};
use crate::runtime::{Channel, Error, Launch, Output, PINGS_PER_TIMEOUT, Runtime, Target};
use crate::settings::Remote;

/// How long a worker may take to end a command: a second's grace, five for SIGKILL, and the way back.
const END_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_GREETING_BYTES: usize = 1024;

/// A link to a worker. It closes when the last clone and the last command on it are gone.
#[derive(Clone)]
pub struct Link {
    shared: Arc<Shared>,
    _open: Arc<DropGuard>,
}

struct Shared {
    frames: mpsc::Sender<Frame>,
    ports: Mutex<HashMap<u32, Port>>,
    last_id: AtomicU32,
    unanswered: AtomicU32,
    closed: CancellationToken,
    cause: OnceLock<String>,
}

impl Link {
    pub async fn open(
        runtime: &dyn Runtime,
        target: &Target,
        settings: &Remote,
    ) -> Result<Self, Error> {
        let ping = settings.link_timeout / PINGS_PER_TIMEOUT;
        let argv = vec![settings.worker_path.clone(), "worker".into()];
        let launch = Launch { argv, tty: false, ping: settings.link_timeout, expect_pongs: false };
        let mut channel = runtime.exec(target, launch).await?;
        let version = greeting(&mut channel.output).await.and_then(|line| frame::agree(&line));
        let version = version
            .map_err(|why| Error::Failed(format!("starting {}: {why}", settings.worker_path)))?;

        let (frames, outgoing) = Outgoing::new();
        let timeout_ms = settings.link_timeout.as_millis().try_into().unwrap_or(u32::MAX);
        let _ = frames.try_send(Frame { id: 0, message: Message::Hello { version, timeout_ms } });
        let closed = CancellationToken::new();
        let shared = Arc::new(Shared {
            frames,
            ports: Mutex::default(),
            last_id: 0.into(),
            unanswered: 0.into(),
            closed: closed.clone(),
            cause: OnceLock::new(),
        });
        tokio::spawn(shared.clone().carry(channel, outgoing, ping));
        Ok(Self { shared, _open: Arc::new(closed.drop_guard()) })
    }

    pub fn is_lost(&self) -> bool {
        self.shared.closed.is_cancelled()
    }

    pub async fn lost(&self) {
        self.shared.closed.cancelled().await;
    }

    /// Sends the job once. If the link is lost, nobody knows how far it got, so it is never repeated.
    pub fn run(self, job: Job, io: Io) -> Running {
        Box::pin(async move {
            let id = self.shared.last_id.fetch_add(1, Relaxed).wrapping_add(1);
            let outcome = self.follow(id, job, io).await;
            lock(&self.shared.ports).remove(&id);
            outcome.unwrap_or_else(|| {
                let cause = self.shared.cause.get().map_or("it was closed", String::as_str);
                Outcome::failed(format!("the link to the workspace was lost: {cause}"))
            })
        })
    }

    async fn follow(&self, id: u32, job: Job, mut io: Io) -> Option<Outcome> {
        let (port, mut inbox, outbox) = flow::open(id, self.shared.frames.clone());
        {
            let mut ports = lock(&self.shared.ports);
            (!self.is_lost()).then(|| ports.insert(id, port))?;
        }
        let timeout = job.timeout.unwrap_or(Duration::MAX);
        outbox.send(Message::Start(job.into())).await;

        let input_refused = CancellationToken::new();
        let receive = async {
            loop {
                match inbox.next().await? {
                    Message::Output(stream, bytes) => drop(io.output.send((stream, bytes)).await),
                    Message::Stdin(_) => input_refused.cancel(),
                    Message::Exit(outcome) => return Some(outcome),
                    _ => {}
                }
            }
        };
        let feed = async {
            let send = async {
                while let Some(bytes) = io.stdin.recv().await {
                    outbox.send_data(bytes, Message::Stdin).await;
                }
                outbox.send_data(Bytes::new(), Message::Stdin).await;
            };
            input_refused.run_until_cancelled(send).await;
            io.stdin.close();
            std::future::pending().await
        };
        // The worker enforces the timeout. This only bounds the wait for one that does not.
        let overdue = async {
            let cancelled = tokio::time::timeout(timeout, io.cancel.cancelled()).await.is_ok();
            if cancelled {
                outbox.send(Message::Cancel).await;
            }
            tokio::time::sleep(END_TIMEOUT).await;
            let why = "the worker did not report the command's end, so it may still run";
            Some(Outcome { cancelled, timed_out: !cancelled, ..Outcome::failed(why) })
        };
        tokio::select! {
            biased;
            outcome = receive => outcome,
            outcome = overdue => outcome,
            never = feed => never,
        }
    }
}

impl Shared {
    async fn carry(self: Arc<Self>, channel: Channel, mut outgoing: Outgoing, ping: Duration) {
        let Channel { input, output } = channel;
        let write = async {
            while let Some(bytes) = outgoing.next().await {
                // The reading side reports a closed channel, after the last frames.
                let _ = input.send(bytes).await;
            }
        };
        let cause = tokio::select! {
            Err(cause) = self.read(output) => cause,
            () = self.ping(ping) => "the worker stopped answering (LINK_TIMEOUT_SECONDS)".into(),
            () = write => return,
            () = self.closed.cancelled() => return,
        };
        tracing::warn!("the link to the worker was lost: {cause}");
        self.cause.get_or_init(|| cause);
        self.closed.cancel();
        lock(&self.ports).clear();
    }

    async fn read(&self, mut output: Output) -> Result<(), String> {
        let (mut frames, mut bytes) = (Frames::FROM_WORKER, BytesMut::new());
        loop {
            let (Stream::Stdout, more) = output.next().await? else { continue };
            self.unanswered.store(0, Relaxed);
            bytes.extend_from_slice(&more);
            while let Some(frame) = frames.decode(&mut bytes).map_err(|error| error.to_string())? {
                if let Some(port) = lock(&self.ports).get(&frame.id) {
                    port.accept(frame.message)?;
                }
            }
        }
    }

    /// Returns when the worker has been silent for too long. It counts pings and not time, so that
    /// a pause of our own is not held against the worker.
    async fn ping(&self, interval: Duration) {
        while self.unanswered.fetch_add(1, Relaxed) < PINGS_PER_TIMEOUT {
            let _ = self.frames.try_send(Frame { id: 0, message: Message::Ping });
            tokio::time::sleep(interval).await;
        }
    }
}

/// The worker's first line, or why there is none.
async fn greeting(output: &mut Output) -> Result<String, String> {
    let (mut line, mut complaint) = (Vec::new(), Vec::new());
    while !line.contains(&b'\n') && line.len() + complaint.len() < MAX_GREETING_BYTES {
        match output.next().await {
            Ok((Stream::Stdout, bytes)) => line.extend_from_slice(&bytes),
            Ok((Stream::Stderr, bytes)) => complaint.extend_from_slice(&bytes),
            Err(why) => {
                return Err(format!("{why} {}", String::from_utf8_lossy(&complaint)).trim().into());
            }
        }
    }
    line.truncate(MAX_GREETING_BYTES);
    Ok(String::from_utf8_lossy(&line).into_owned())
}
