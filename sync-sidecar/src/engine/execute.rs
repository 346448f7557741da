//! Puts the steps of a plan in a safe order, and cuts them into batches.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::{Engine, PassError, Request};

use crate::path::RelPath;
use crate::plan::{Action, Step};
use crate::side::{Pair, Side};
use crate::summary::Summary;
use crate::table::Row;

/// A batch's new files lie beside the old ones until it commits, so this much room is needed.
const BATCH_BYTES: u64 = 64 << 20;

/// The order of work. The steps of one phase can run side by side.
///
/// New names come before all that destroys, so that a renamed file is never without a durable copy.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Agreements,
    NewDirectories { depth: u16 },
    Files { from: Side, replaces: bool },
    RemovedFiles,
    RemovedDirectories { depth: Reverse<u16> },
}

/// Whether a step that is planned again has no more to do. A loser that is left stays a loser.
pub(super) fn is_done(step: &Step, kept: &HashSet<RelPath>) -> bool {
    step.action == Action::Leave && kept.contains(&step.path)
}

impl Engine {
    /// Returns whether anything was done or learnt, so that another plan may differ.
    pub(super) fn execute(
        &mut self,
        mut steps: Vec<Step>,
        request: &Request,
        summary: &mut Summary,
    ) -> Result<bool, PassError> {
        steps.retain(|step| !is_done(step, &self.kept));
        self.control.expect(steps.len());
        // The plan is in reverse order of paths, and the sort is stable.
        steps.reverse();
        steps.sort_by_cached_key(|step| self.phase(step));
        let (mut busy, mut moved) = (false, Pair::default());
        let mut rest = &mut steps[..];
        while let Some(first) = rest.first() {
            let phase = self.phase(first);
            let length = rest.iter().take_while(|step| self.phase(step) == phase).count();
            let mut waiting = rest.split_off_mut(..length).unwrap_or_default();
            self.protect_moved(waiting);
            while let Some(batch) = waiting.split_off_mut(..self.batch_length(waiting).max(1)) {
                let ready: Vec<_> = batch.iter().filter(|step| self.is_ready(step)).collect();
                busy |= !ready.is_empty();
                self.run_batch(&ready, request, &mut moved, summary)?;
            }
        }
        self.look_again(moved, summary)?;
        if busy {
            self.state.table.tidy();
        }
        Ok(busy)
    }

    fn row(&self, step: &Step) -> Option<&Row> {
        self.state.table.get(step.path.bytes())
    }

    fn phase(&self, step: &Step) -> Phase {
        let is_dir = |side| self.row(step).is_some_and(|row| row.seen[side].is_dir());
        let depth = step.path.ancestors().count() as u16;
        match step.action {
            Action::Agree => Phase::Agreements,
            Action::Copy { .. } if is_dir(step.from) => Phase::NewDirectories { depth },
            Action::Remove if is_dir(!step.from) => {
                Phase::RemovedDirectories { depth: Reverse(depth) }
            }
            Action::Remove => Phase::RemovedFiles,
            _ => {
                let replaces = self.row(step).is_some_and(|row| !row.seen[!step.from].is_absent());
                Phase::Files { from: step.from, replaces }
            }
        }
    }

    fn batch_length(&self, steps: &[Step]) -> usize {
        let mut bytes = 0_u64;
        let fits = |step: &&Step| {
            let first = bytes == 0;
            let source = self.row(step).and_then(|row| row.entry(step.from));
            let source = source.filter(|_| matches!(step.action, Action::Copy { .. }));
            bytes = bytes.saturating_add(source.map_or(0, |source| source.version.size));
            first || bytes <= BATCH_BYTES
        };
        steps.iter().take(self.config.batch_files).take_while(fits).count()
    }

    /// Whether the steps that this one builds on have worked.
    fn is_ready(&self, step: &Step) -> bool {
        let (table, target) = (&self.state.table, !step.from);
        let Some(row) = self.row(step) else { return false };
        let ready = match step.action {
            Action::Copy { .. } => step.path.parent().is_none_or(|parent| {
                table.get(parent).is_some_and(|parent| parent.seen[target].is_dir())
            }),
            Action::Remove if row.seen[target].is_dir() => {
                table.below(&step.path).all(|inner| inner.seen[target].is_absent())
            }
            _ => true,
        };
        ready && !self.failures.contains_key(&step.path)
    }
}
