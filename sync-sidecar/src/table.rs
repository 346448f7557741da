//! The three trees that a sync compares, as one row for each path.

use std::collections::BTreeMap;
use std::ops::Bound;

use crate::entry::{Entry, Obstacle, Seen, Time, Version};
use crate::path::RelPath;
use crate::side::{Pair, SIDES, Side};

/// What the sides last agreed on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Base {
    /// The content is the same. Modes and times are as each side was able to hold them.
    pub versions: Pair<Version>,
    /// Stored before a side's change is carried over. Should that side go back to the base after a
    /// crash, it must not pass for unchanged: our own half-finished work would then undo it.
    pub strayed: Pair<bool>,
    pub gone: Option<Gone>,
}

impl Base {
    pub fn new(versions: Pair<Version>) -> Self {
        Self { versions, strayed: Pair::default(), gone: None }
    }
}

/// A deletion that has been noticed and not yet carried over.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Gone {
    pub side: Side,
    /// The path was still there at this time.
    pub after: Time,
    /// It waits for a person to confirm it.
    pub held: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Row {
    pub base: Option<Base>,
    pub seen: Pair<Seen>,
    /// The scan that last came by.
    visit: Pair<u32>,
}

impl Row {
    pub fn new(base: Option<Base>, seen: Pair<Seen>) -> Self {
        Self { base, seen, visit: Pair::default() }
    }

    pub fn entry(&self, side: Side) -> Option<&Entry> {
        self.seen[side].entry()
    }

    pub fn gone(&self) -> Option<Gone> {
        self.base.as_ref()?.gone
    }

    /// Whether `side` had this path at the last agreement, and has it no more.
    pub fn vanished(&self, side: Side) -> bool {
        self.base.is_some() && self.seen[side].is_absent()
    }

    pub fn obstacle(&self) -> Option<(Side, &Obstacle)> {
        SIDES.into_iter().find_map(|side| match &self.seen[side] {
            Seen::Blocked(obstacle) => Some((side, obstacle)),
            _ => None,
        })
    }
}

#[derive(Default)]
pub struct Table {
    // Boxed, since a tree that is filled in order leaves half of each node empty.
    rows: BTreeMap<RelPath, Box<Row>>,
    /// The paths whose stored record is out of date.
    unsaved: Vec<RelPath>,
    scans: Pair<u32>,
}

impl Table {
    pub fn rows(&self) -> impl DoubleEndedIterator<Item = (&RelPath, &Row)> {
        self.rows.iter().map(|(path, row)| (path, &**row))
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn get(&self, path: &[u8]) -> Option<&Row> {
        self.rows.get(path).map(|row| &**row)
    }

    /// Everything in the directory `path`, at any depth.
    pub fn below(&self, path: &RelPath) -> impl Iterator<Item = &Row> {
        self.rows.range::<[u8], _>(Span::below(path).bounds()).map(|(_, row)| &**row)
    }

    /// Sets or drops a row as it was stored.
    pub fn load(&mut self, path: RelPath, row: Option<Row>) {
        match row {
            Some(row) => self.rows.insert(path, row.into()),
            None => self.rows.remove(&path),
        };
    }

    /// Changes a row, and has it stored again.
    pub fn edit(&mut self, path: &RelPath, edit: impl FnOnce(&mut Row)) {
        let Some(row) = self.rows.get_mut(path) else { return };
        let was_stored = row.base.is_some();
        edit(row);
        if was_stored || row.base.is_some() {
            self.unsaved.push(path.clone());
        }
    }

    /// Offers each base to `edit`, and has those stored again for which it returns true.
    pub fn edit_bases(&mut self, mut edit: impl FnMut(&mut Row) -> bool) {
        for (path, row) in &mut self.rows {
            if row.base.is_some() && edit(row) {
                self.unsaved.push(path.clone());
            }
        }
    }

    pub fn doubt(&mut self, side: Side, path: &RelPath) {
        if let Some(row) = self.rows.get_mut(path) {
            row.seen[side].doubt();
        }
    }

    pub fn take_unsaved(&mut self) -> Vec<RelPath> {
        let mut unsaved = std::mem::take(&mut self.unsaved);
        unsaved.sort_unstable();
        unsaved.dedup();
        unsaved
    }

    pub fn begin_scan(&mut self, side: Side) {
        self.scans[side] = self.scans[side].wrapping_add(1);
    }

    /// Takes in one finding of the scan under way. Returns whether it is news.
    pub fn observe(&mut self, side: Side, path: RelPath, found: Seen) -> bool {
        let row = self.rows.entry(path).or_default();
        row.visit[side] = self.scans[side];
        row.seen[side].update(found)
    }

    /// Marks as absent what the scan did not come by, at `covered` and below. Returns how many.
    ///
    /// What lies below an unreadable directory is not known to be absent, and stays as it was.
    pub fn end_scan(&mut self, side: Side, covered: &RelPath) -> usize {
        let scan = self.scans[side];
        let own = self.rows.get_key_value(covered);
        let rows = own.into_iter().chain(self.rows.range::<[u8], _>(Span::below(covered).bounds()));
        let unreadable = |path| {
            let seen = self.get(path).map(|row| &row.seen[side]);
            let visited = self.get(path).is_some_and(|row| row.visit[side] == scan);
            visited && matches!(seen, Some(Seen::Blocked(Obstacle::Unreadable(_))))
        };
        let missed: Vec<_> = rows
            .filter(|(_, row)| row.visit[side] != scan && !row.seen[side].is_absent())
            .filter(|(path, _)| !path.ancestors().any(unreadable))
            .map(|(path, _)| path.clone())
            .collect();
        for path in &missed {
            self.rows.entry(path.clone()).or_default().seen[side] = Seen::Absent;
        }
        missed.len()
    }

    /// Drops the bases that mean nothing any more, and the rows that hold nothing.
    ///
    /// A path that is left out on purpose loses its base, so that it is merged, and never deleted,
    /// should it be taken in again.
    pub fn tidy(&mut self) {
        let left_out = |row: &Row| {
            matches!(row.obstacle(), Some((_, Obstacle::Ignored | Obstacle::Special(_))))
        };
        let mut void = Vec::new();
        for (path, row) in self.rows() {
            let absent = row.seen.0.iter().filter(|seen| seen.is_absent()).count();
            let mut above = path.ancestors().filter_map(|path| self.get(path));
            let based = row.base.is_some();
            if absent == 2 || based && (left_out(row) || absent == 1 && above.any(left_out)) {
                void.push((path.clone(), absent == 2));
            }
        }
        for (path, empty) in void {
            self.edit(&path, |row| row.base = None);
            if empty {
                self.rows.remove(&path);
            }
        }
    }
}

/// The keys below a directory: from `dir/` up to `dir0`, since `0` follows `/`.
struct Span(Option<[Vec<u8>; 2]>);

impl Span {
    fn below(path: &RelPath) -> Self {
        Self((!path.is_root()).then(|| [b"/", b"0"].map(|end| [path.bytes(), end].concat())))
    }

    fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        match &self.0 {
            Some([first, end]) => (Bound::Included(first), Bound::Excluded(end)),
            None => (Bound::Unbounded, Bound::Unbounded),
        }
    }
}
