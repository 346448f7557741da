//! The task that owns the terminal. What it has not recorded is neither typed nor shown.

mod backlog;
mod handle;
mod recording;
mod roster;
mod shell;
mod trail;

use std::sync::Arc;

use axum::http::StatusCode;
use bytes::{Buf, BytesMut};
use outrigger_process::{Event, TerminalSize};
use outrigger_service::http::ApiError;
use outrigger_service::{Size, random_hex};
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};

pub use self::backlog::Piece;
pub use self::handle::{Attachment, Handle, Request, Visit};
use self::handle::{Letter, Screen};
use self::recording::Recording;
use self::roster::Roster;
use self::shell::Shell;
use crate::console::Shared;
use crate::protocol::{self, Cause};

/// The shell waits while the typist is this far behind, so the typist misses nothing.
const WINDOW_BYTES: u64 = 128 << 10;
/// Input that the shell has not read yet.
const MAX_UNREAD_BYTES: usize = 2 << 20;

struct Terminal {
    console: Arc<Shared>,
    handle: Handle,
    screen: watch::Sender<Screen>,
    shell: Shell,
    recording: Recording,
    roster: Roster,
    unread: BytesMut,
    last_left: Instant,
}

/// Opens a terminal for its first visitor. The shell starts only once both records are written.
pub async fn open(console: Arc<Shared>, visit: Visit) -> Result<Attachment, ApiError> {
    let (handle, screen, letters) = Handle::new(random_hex(8));
    let size = protocol::size(visit.options.columns, visit.options.rows).unwrap_or_default();
    let mut recording = Recording::create(&console, &handle.id, &visit.grant, size).await?;
    let mut roster = Roster::new(console.clone(), handle.id.clone(), recording.path());
    let opened = async {
        recording.mark(&arrival(&visit)).await?;
        let link = roster.join(visit, 0, handle.progress.clone()).await?;
        let shell = Shell::start(&console, size).await;
        let shell = shell.inspect_err(|error| roster.clear(&Cause::Failed(error.to_string())))?;
        Ok::<_, ApiError>((link, shell))
    };
    let (link, shell) = match opened.await {
        Ok(opened) => opened,
        Err(refusal) => {
            recording.discard().await;
            return Err(refusal);
        }
    };
    let (attachment, tasks) =
        (Attachment { terminal: handle.clone(), link }, console.tasks.clone());
    let (unread, last_left) = (BytesMut::new(), Instant::now());
    let terminal =
        Terminal { console, handle, screen, shell, recording, roster, unread, last_left };
    terminal.announce_typist();
    tasks.spawn(terminal.run(letters));
    Ok(attachment)
}

impl Terminal {
    async fn run(mut self, mut letters: mpsc::Receiver<Letter>) {
        let cause = loop {
            if let Err(cause) = self.step(&mut letters).await {
                break cause;
            }
        };
        // From here on a visitor gets a new terminal.
        drop(letters);
        self.roster.clear(&cause);
        // Jobs go too: nothing that staff started runs on unrecorded.
        self.shell.run.child.end().await;
        while !matches!(cause, Cause::Failed(_))
            && let Event::Output(_, bytes) = self.shell.run.next().await
            && self.show(&bytes).await.is_ok()
        {}
        self.roster.trail.close(&cause, self.recording.finish().await);
        self.screen.send_modify(|screen| screen.end = Some(cause));
    }

    /// Handles one event. An error ends the terminal.
    async fn step(&mut self, letters: &mut mpsc::Receiver<Letter>) -> Result<(), Cause> {
        let shown = self.screen.borrow().backlog.end();
        let lag = self.roster.typist().map_or(0, |typist| shown - typist.link.offset());
        let deadline = self.last_left + self.console.settings.reattach;
        tokio::select! {
            () = self.console.service.shutdown.begun() => Err(Cause::Stopping),
            () = self.handle.stop.cancelled() => Err(Cause::Stopping),
            () = sleep_until(deadline), if self.roster.is_empty() => Err(Cause::Abandoned),
            () = self.handle.progress.notified(), if lag >= WINDOW_BYTES => Ok(()),
            event = self.shell.run.next(), if lag < WINDOW_BYTES => match event {
                Event::Output(_, bytes) => self.show(&bytes).await,
                Event::Exit(exit) => Err(Cause::Exited(exit.status.code())),
            },
            written = self.shell.keyboard.write(&self.unread), if !self.unread.is_empty() => {
                // If the shell is gone, its exit follows.
                self.unread.advance(written.unwrap_or(self.unread.len()));
                Ok(())
            }
            Some(letter) = letters.recv() => self.read(letter).await,
        }
    }

    async fn read(&mut self, letter: Letter) -> Result<(), Cause> {
        match letter {
            Letter::Attach(visit, answer) => {
                let (shown, arrival) = (self.screen.borrow().backlog.end(), arrival(&visit));
                let link = self.roster.join(*visit, shown, self.handle.progress.clone()).await;
                if link.is_ok() {
                    self.recording.mark(&arrival).await?;
                }
                let terminal = self.handle.clone();
                let _ = answer.send(link.map(|link| Attachment { terminal, link }));
            }
            Letter::From(number, Request::Type(keys)) => self.press(number, &keys).await?,
            Letter::From(number, Request::Resize(size)) => self.roster.resize(number, size),
            Letter::From(number, Request::Leave(cause)) => self.part(number, cause).await?,
        }
        self.announce_typist();
        match self.roster.typist().and_then(|typist| typist.size) {
            Some(size) if size != self.shell.size() => self.resize(size).await,
            _ => Ok(()),
        }
    }

    async fn show(&mut self, bytes: &[u8]) -> Result<(), Cause> {
        self.recording.output(bytes).await?;
        self.roster.note_output(bytes);
        self.screen.send_modify(|screen| screen.backlog.push(bytes));
        Ok(())
    }

    async fn press(&mut self, number: u64, keys: &[u8]) -> Result<(), Cause> {
        if self.roster.typist().is_none_or(|typist| typist.link.number != number) {
            return Ok(());
        }
        // Going on would type a text with a hole in it.
        if self.unread.len() + keys.len() > MAX_UNREAD_BYTES {
            let limit = Size(MAX_UNREAD_BYTES as u64);
            let why = format!("the terminal has left more than {limit} of input unread");
            return self.part(number, Cause::BadInput(why)).await;
        }
        self.recording.input(keys).await?;
        self.roster.note_input(keys).await?;
        self.unread.extend_from_slice(keys);
        Ok(())
    }

    async fn part(&mut self, number: u64, cause: Cause) -> Result<(), Cause> {
        let Some(staff_id) = self.roster.remove(number, &cause) else { return Ok(()) };
        self.last_left = Instant::now();
        Ok(self.recording.mark(&format!("{staff_id} disconnects: {cause}")).await?)
    }

    async fn resize(&mut self, size: TerminalSize) -> Result<(), Cause> {
        self.recording.resize(size).await?;
        self.shell.resize(size);
        Ok(())
    }

    fn announce_typist(&self) {
        let typist = self.roster.typist().map(|it| (it.link.number, it.staff_id().to_owned()));
        self.screen.send_if_modified(|screen| {
            let changed = screen.typist != typist;
            screen.typist = typist;
            changed
        });
    }
}

fn arrival(visit: &Visit) -> String {
    format!("{} connects: {}", visit.grant.staff_id, visit.grant.reason)
}

/// A record that could not be written. It keeps a terminal from opening, or ends it.
#[derive(Debug, thiserror::Error)]
#[error("the console can't be recorded: {0}")]
struct Unrecorded(String);

impl From<Unrecorded> for Cause {
    fn from(error: Unrecorded) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<Unrecorded> for ApiError {
    fn from(error: Unrecorded) -> Self {
        Self::new(StatusCode::INSUFFICIENT_STORAGE, error.to_string())
    }
}
