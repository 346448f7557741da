//! The limit on a workspace's size, kept without a walk for each write.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::sync::Mutex;

use nix::sys::statvfs::fstatvfs;
use outrigger_service::lock;
use serde::Serialize;

use crate::{Dir, Entry, Kind, Next, walk};

/// A tree of so few names is cheaper to look at than to reason about.
const TINY_TREE: usize = 32;

/// A write that does not fit: `current - existing + attempted > limit`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, thiserror::Error)]
#[error(
    "the workspace size limit is exceeded: the limit is {limit_bytes} bytes, {current_bytes} were \
     in use, and {attempted_bytes} were to be written in place of {existing_bytes}; delete files \
     to make room"
)]
pub struct OverCap {
    /// The cap.
    pub limit_bytes: u64,
    /// The workspace's size before the write.
    pub current_bytes: u64,
    /// What was to be written.
    pub attempted_bytes: u64,
    /// What the write would have replaced.
    pub existing_bytes: u64,
}

/// The size of a tree, as the sum of its files' lengths with each hard-linked file counted once.
///
/// It is the last [`measure`](Self::measure) plus the writes since. What others write is seen at
/// the next measure, or sooner if the volume's free space betrays it.
pub struct Cap {
    limit: u64,
    counts: fn(&Entry) -> bool,
    state: Mutex<State>,
    measuring: Mutex<()>,
}

#[derive(Default)]
struct State {
    used: u64,
    /// How many names the last walk met, once there has been one.
    names: Option<usize>,
    /// The volume's free bytes when the last walk began.
    free: Option<u64>,
    /// The growth that each write under way has been granted, by its temporary name.
    writing: HashMap<OsString, u64>,
    /// The growth that was committed since the last walk began, which that walk may have missed.
    grown: u64,
}

impl Cap {
    /// A cap on everything in the tree.
    pub fn new(limit: u64) -> Self {
        Self::counting(limit, |_| true)
    }

    /// A cap on the files that `counts` accepts, in the directories that it accepts.
    pub fn counting(limit: u64, counts: fn(&Entry) -> bool) -> Self {
        Self { limit, counts, state: Mutex::default(), measuring: Mutex::default() }
    }

    /// The limit in bytes.
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// The size as last known. Does not block.
    pub fn used(&self) -> u64 {
        lock(&self.state).used
    }

    /// Walks the tree and returns its size.
    pub fn measure(&self, root: &Dir) -> u64 {
        let _alone = lock(&self.measuring);
        let free = free_bytes(root);
        lock(&self.state).grown = 0;
        let (mut used, mut names, mut linked) = (0_u64, 0, HashSet::new());
        walk(root, |entry| {
            names += 1;
            let Some(Entry { name, stat, .. }) = entry.ok().filter(self.counts) else {
                return Next::Skip;
            };
            let reserved =
                || crate::is_temporary(name) && lock(&self.state).writing.contains_key(name);
            let first_name = stat.kind == Kind::File
                && (stat.links < 2 || linked.insert((stat.device, stat.inode)));
            if first_name && !reserved() {
                used = used.saturating_add(stat.size);
            }
            Next::Continue
        });
        let mut state = lock(&self.state);
        // Counting a write twice is safe, since nothing is refused without a fresh walk.
        state.used = used.saturating_add(state.grown);
        (state.names, state.free) = (Some(names), free);
        used
    }

    /// Whether the tree might be over the limit after `growth` more bytes. Costs one system call.
    pub fn may_exceed(&self, root: &Dir, growth: u64) -> bool {
        let free = free_bytes(root);
        let state = lock(&self.state);
        let unseen = state.free.zip(free).map_or(0, |(then, now)| then.saturating_sub(now));
        let parts = [state.used, state.reserved(), unseen, growth];
        state.names.is_none() || parts.into_iter().fold(0, u64::saturating_add) > self.limit
    }

    /// Whether a [`measure`](Self::measure) costs next to nothing, going by the last one.
    pub fn is_tiny(&self) -> bool {
        lock(&self.state).names.is_some_and(|names| names <= TINY_TREE)
    }

    /// Lets the write called `id` reach `attempted` bytes, in place of a file of `existing` bytes.
    ///
    /// A write that adds nothing always fits. None is refused on an old figure: the tree is walked
    /// first, so that files deleted a moment ago count as gone.
    pub(crate) fn reserve(
        &self,
        root: &Dir,
        id: &OsStr,
        existing: u64,
        attempted: u64,
    ) -> Result<(), OverCap> {
        let growth = attempted.saturating_sub(existing);
        let granted = *lock(&self.state).writing.entry(id.to_owned()).or_default();
        if growth <= granted {
            return Ok(());
        }
        // Later parts of a stream trust the figure that its first part checked.
        let doubtful = granted == 0 && (self.is_tiny() || self.may_exceed(root, growth));
        if !doubtful && self.grant(id, growth).is_ok() {
            return Ok(());
        }
        self.measure(root);
        self.grant(id, growth).map_err(|current_bytes| OverCap {
            limit_bytes: self.limit,
            current_bytes,
            attempted_bytes: attempted,
            existing_bytes: existing,
        })
    }

    /// Ends the write called `id`, which has put `written` bytes in place of `replaced`.
    pub(crate) fn release(&self, id: &OsStr, replaced: u64, written: u64) {
        let mut state = lock(&self.state);
        state.writing.remove(id);
        state.used = state.used.saturating_add(written).saturating_sub(replaced);
        state.grown += written.saturating_sub(replaced);
    }

    /// On refusal, gives the size with the other writes under way.
    fn grant(&self, id: &OsStr, growth: u64) -> Result<(), u64> {
        let mut state = lock(&self.state);
        let own = state.writing.get(id).copied().unwrap_or(0);
        let current = state.used.saturating_add(state.reserved() - own);
        if current.saturating_add(growth) > self.limit {
            return Err(current);
        }
        state.writing.insert(id.to_owned(), growth);
        Ok(())
    }
}

impl State {
    fn reserved(&self) -> u64 {
        self.writing.values().sum()
    }
}

fn free_bytes(root: &Dir) -> Option<u64> {
    fstatvfs(root).ok().map(|volume| volume.blocks_free().saturating_mul(volume.fragment_size()))
}
