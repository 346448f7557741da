//! A run's numbered output, kept within a bound, and the readers that follow it.
//!
//! The client that started a run *owns* it: the command waits for that client, which therefore
//! misses nothing. Other readers hold nothing up, and are told when they have missed something.

mod reader;
mod utf8;

use std::collections::VecDeque;

use bytes::Bytes;
use outrigger_process::Stream;
use outrigger_service::http::ApiError;
pub use reader::{Item, Reader};

use crate::Record;

/// How much of a run's output can be replayed.
const REPLAY_BYTES: usize = 1 << 20;
/// How far a command may run ahead of its owner.
const WINDOW_BYTES: u64 = 128 << 10;
/// Counted for each chunk, so that one-byte writes are bounded too.
const CHUNK_OVERHEAD: usize = 160;

/// One piece of output.
#[derive(Clone, Debug)]
pub struct Chunk {
    /// The number of its event.
    pub seq: u64,
    /// Where it came from.
    pub stream: Stream,
    /// The bytes as they came.
    pub raw: Bytes,
    /// The same bytes, moved so that no character is split. If it is empty there is no event, and
    /// the next chunk has the same `seq`.
    pub aligned: Bytes,
    /// The cost of all earlier chunks, which serves as a position.
    offset: u64,
}

impl Chunk {
    fn end(&self) -> u64 {
        self.offset + (self.raw.len() + CHUNK_OVERHEAD) as u64
    }
}

pub(crate) struct Journal {
    /// Whether the backend took the job, once that is known.
    pub started: Option<Result<(), ApiError>>,
    pub record: Option<Record>,
    chunks: VecDeque<Chunk>,
    aligners: [utf8::Aligner; 2],
    next_seq: u64,
    end: u64,
    limit: usize,
    owners: usize,
    /// The position of the quickest owner. A retry must not wait for the dead connection before it.
    delivered: u64,
    /// The command is being ended, and no longer waits for anyone.
    unpaced: bool,
}

impl Journal {
    pub fn new() -> Self {
        Self {
            started: None,
            record: None,
            chunks: VecDeque::new(),
            aligners: Default::default(),
            next_seq: 0,
            end: 0,
            limit: REPLAY_BYTES,
            owners: 0,
            delivered: 0,
            unpaced: false,
        }
    }

    /// Whether the command may write on.
    pub fn has_room(&self) -> bool {
        self.unpaced || self.owners == 0 || self.end - self.delivered < WINDOW_BYTES
    }

    pub fn stop_pacing(&mut self) {
        self.unpaced = true;
    }

    pub fn push(&mut self, stream: Stream, raw: Bytes) {
        let aligned = self.aligners[stream as usize].align(&raw);
        self.append(stream, raw, aligned);
    }

    pub fn finish(&mut self, record: Record) {
        for stream in [Stream::Stdout, Stream::Stderr] {
            let rest = self.aligners[stream as usize].rest();
            if !rest.is_empty() {
                self.append(stream, Bytes::new(), rest);
            }
        }
        self.record = Some(record);
    }

    /// What the kept output costs.
    pub fn size(&self) -> usize {
        (self.end - self.start()) as usize
    }

    /// Drops the output, as soon as its owners have it.
    pub fn shed(&mut self) {
        self.limit = 0;
        self.trim();
        self.chunks.shrink_to_fit();
    }

    fn start(&self) -> u64 {
        self.chunks.front().map_or(self.end, |chunk| chunk.offset)
    }

    fn append(&mut self, stream: Stream, raw: Bytes, aligned: Bytes) {
        let chunk = Chunk { seq: self.next_seq, stream, raw, aligned, offset: self.end };
        self.next_seq += u64::from(!chunk.aligned.is_empty());
        self.end = chunk.end();
        self.chunks.push_back(chunk);
        self.trim();
    }

    fn trim(&mut self) {
        while self.size() > self.limit {
            let owed = self.owners > 0 && self.start() >= self.delivered;
            if owed && self.size() <= REPLAY_BYTES {
                return;
            }
            self.chunks.pop_front();
        }
    }
}
