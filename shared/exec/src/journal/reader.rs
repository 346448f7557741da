//! One client's place in a journal.

use std::sync::Arc;

use outrigger_service::http::ApiError;
use tokio::sync::watch;

use super::{Chunk, Journal};
use crate::Record;
use crate::run::Run;

/// What a reader gets next.
#[derive(Debug)]
pub enum Item {
    /// Output.
    Output(Chunk),
    /// The events from `from` up to, but not including, `to` are no longer kept.
    Gap {
        /// The first missing `seq`.
        from: u64,
        /// The next `seq` that there is.
        to: u64,
    },
    /// The last item.
    End {
        /// The number of this event.
        seq: u64,
        /// How the run ended.
        record: Record,
    },
}

/// Reads a run's output. Dropping a run's last owner ends the run.
pub struct Reader {
    run: Arc<Run>,
    journal: watch::Receiver<Journal>,
    owner: bool,
    /// The position of the next chunk.
    offset: u64,
    /// The next event that the client lacks.
    seq: u64,
}

impl Reader {
    pub(crate) fn new(run: Arc<Run>, from: u64, owner: bool) -> Self {
        run.journal.send_if_modified(|journal| {
            journal.owners += usize::from(owner);
            false
        });
        Self { journal: run.journal.subscribe(), run, owner, offset: 0, seq: from }
    }

    /// The run's id.
    pub fn id(&self) -> &str {
        &self.run.id
    }

    /// Waits until the backend has taken or refused the job.
    pub(crate) async fn started(&mut self) -> Result<(), ApiError> {
        let journal = self.journal.wait_for(|journal| journal.started.is_some()).await;
        journal.ok().and_then(|journal| journal.started.clone()).unwrap_or(Ok(()))
    }

    /// The next item. Cancel-safe.
    pub async fn next(&mut self) -> Item {
        loop {
            if let Some(item) = self.try_next() {
                return item;
            }
            // The run that we hold keeps the sender alive.
            let _ = self.journal.changed().await;
        }
    }

    fn try_next(&mut self) -> Option<Item> {
        let journal = self.journal.borrow_and_update();
        let behind = |chunk: &Chunk| chunk.offset < self.offset || chunk.seq < self.seq;
        let chunk = journal.chunks.get(journal.chunks.partition_point(behind)).cloned();
        let seq = chunk.as_ref().map_or(journal.next_seq, |chunk| chunk.seq);
        if seq > self.seq {
            return Some(Item::Gap { from: std::mem::replace(&mut self.seq, seq), to: seq });
        }
        let Some(chunk) = chunk else {
            return journal.record.clone().map(|record| Item::End { seq, record });
        };
        drop(journal);
        (self.offset, self.seq) = (chunk.end(), seq + u64::from(!chunk.aligned.is_empty()));
        if self.owner {
            self.run.journal.send_if_modified(|journal| {
                let had_room = journal.has_room();
                journal.delivered = journal.delivered.max(self.offset);
                !had_room
            });
        }
        Some(Item::Output(chunk))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.run.journal.send_if_modified(|journal| {
            journal.owners -= usize::from(self.owner);
            if self.owner && journal.owners == 0 {
                self.run.cancel.cancel();
                journal.trim();
            }
            false
        });
    }
}
