//! Puts the steps of a plan in a safe order, and cuts them into batches.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::{Engine, PassError, Request};
use crate::entry::Time;
use crate::path::RelPath;
use crate::plan::{Action, Step};
use crate::side::{Pair, Side};
use crate::summary::Summary;
use crate::table::Row;

/// A batch's new files lie beside the old ones until it commits, so this much room is needed.
const BATCH_BYTES: u64 = 64 << 20;

/// The order of work. The steps of one phase can run side by side.
///
/// Copies come before removals, so that a renamed file is never without a durable copy.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Agreements,
    NewDirectories { depth: u16 },
    Files { from: Side },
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
        let mut unsent = HashSet::new();
        let mut rest = &steps[..];
        while !rest.is_empty() {
            let batch;
            (batch, rest) = rest.split_at(self.batch_length(rest));
            let ready: Vec<_> = batch.iter().filter(|step| self.is_ready(step, &unsent)).collect();
            busy |= !ready.is_empty();
            self.run_batch(&ready, request, &mut moved, summary)?;
            unsent.extend(batch.iter().filter_map(|step| self.unsent(step)));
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
            _ => Phase::Files { from: step.from },
        }
    }

    fn batch_length(&self, steps: &[Step]) -> usize {
        let (phase, mut bytes) = (self.phase(&steps[0]), 0_u64);
        let fits = |step: &&Step| {
            let first = bytes == 0;
            let source = self.row(step).and_then(|row| row.entry(step.from));
            let source = source.filter(|_| matches!(step.action, Action::Copy { .. }));
            bytes = bytes.saturating_add(source.map_or(0, |source| source.version.size));
            self.phase(step) == phase && (first || bytes <= BATCH_BYTES)
        };
        steps.iter().take(self.config.batch_files).take_while(fits).count()
    }

    /// Whether the steps that this one builds on have worked.
    fn is_ready(&self, step: &Step, unsent: &HashSet<(u64, Time)>) -> bool {
        let (table, target) = (&self.state.table, !step.from);
        let Some(row) = self.row(step) else { return false };
        let ready = match step.action {
            Action::Copy { .. } => step.path.parent().is_none_or(|parent| {
                table.get(parent).is_some_and(|parent| parent.seen[target].is_dir())
            }),
            Action::Remove if row.seen[target].is_dir() => {
                table.below(&step.path).all(|inner| inner.seen[target].is_absent())
            }
            // It may have been renamed to a name that failed, and is then the only durable copy.
            Action::Remove if step.from == Side::Workspace => row.base.is_none_or(|base| {
                let old = base.versions[Side::Workspace];
                !row.vanished(Side::Workspace) || !unsent.contains(&(old.size, old.mtime))
            }),
            _ => true,
        };
        ready && !self.failures.contains_key(&step.path)
    }

    /// The size and time of a file that was to be pushed, and was not.
    fn unsent(&self, step: &Step) -> Option<(u64, Time)> {
        let is_push = step.from == Side::Workspace && matches!(step.action, Action::Copy { .. });
        let row = self.row(step).filter(|_| is_push)?;
        let file = row.entry(Side::Workspace)?.known();
        let sent = row.entry(Side::Filespace).is_some_and(|sent| file.same_content(&sent.version));
        (!sent && !file.is_dir()).then_some((file.size, file.mtime))
    }
}
