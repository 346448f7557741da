//! Notes deletions, and tells an emptied or swapped root from one that was tidied up.

use std::collections::HashSet;

use crate::entry::{Digest, Time, Version};
use crate::path::RelPath;
use crate::rules::IGNORE_FILE;
use crate::side::{SIDES, Side};
use crate::table::{Gone, Row, Table};

/// So many files must be gone for a root to count as emptied, and as swapped if others are there.
const EMPTIED: usize = 2;
const SWAPPED: usize = 10;

/// Notes the deletions on `side` that are new, as made `after` a time. Returns how many.
pub fn note_deletions(table: &mut Table, side: Side, after: Time) -> usize {
    let mut new = 0;
    table.edit_active_bases(|row| {
        let (vanished, noted) = (row.vanished(side), row.gone().is_some_and(|g| g.side == side));
        if let Some(base) = row.base.as_mut().filter(|_| vanished != noted) {
            base.gone = vanished.then_some(Gone { side, after, held: false });
            new += usize::from(vanished);
        }
        vanished != noted
    });
    new
}

/// Holds or releases every deletion that has been noted on `side`.
pub fn hold(table: &mut Table, side: Side, held: bool) {
    table.edit_active_bases(|row| {
        let gone = row.base.as_mut().and_then(|base| base.gone.as_mut());
        gone.filter(|gone| gone.side == side && gone.held != held).map(|g| g.held = held).is_some()
    });
}

/// Drops the base of every deletion that is or would be held, so that its file is copied back.
pub fn forget_held(table: &mut Table) {
    for side in SIDES {
        if judge(table, side) == Some(true) {
            hold(table, side, true);
        }
    }
    table.edit_active_bases(|row| {
        row.base.take_if(|base| base.gone.is_some_and(|gone| gone.held)).is_some()
    });
}

/// Whether the deletions on `side` are to be held or released. `None` leaves them as they are.
///
/// They are held when not one file is left in its place, unless a good part turns up elsewhere.
/// Files that arrive later do not lift the hold, unless they are the missing ones.
pub fn judge(table: &Table, side: Side) -> Option<bool> {
    if !table.active().any(|(_, row)| row.vanished(side)) {
        return None;
    }
    let (mut held, mut missing, mut survivors, mut present) = (Vec::new(), Vec::new(), 0, 0);
    for (path, row) in table.rows().filter(|(path, _)| path.bytes() != IGNORE_FILE.as_bytes()) {
        let is_file = row.entry(side).is_some() && !row.seen[side].is_dir();
        present += usize::from(is_file);
        match row.base.as_ref().map(|base| &base.versions[side]).filter(|base| !base.is_dir()) {
            Some(_) if !row.vanished(side) => survivors += 1,
            Some(base) if row.gone().is_some_and(|gone| gone.held) => held.push((path, base)),
            Some(base) => missing.push((path, base)),
            None => {}
        }
    }
    let enough = if present == 0 { EMPTIED } else { SWAPPED };
    if survivors == 0 && missing.len() >= enough && !were_moved(table, side, &missing) {
        return Some(true);
    }
    let only_directories = || {
        let is_held = |row: &Row| row.gone().is_some_and(|gone| gone.side == side && gone.held);
        held.is_empty() && table.active().any(|(_, row)| is_held(row))
    };
    (only_directories() || !held.is_empty() && were_moved(table, side, &held)).then_some(false)
}

#[derive(PartialEq, Eq, Hash)]
enum Likeness<'a> {
    Content(Digest),
    Time(u64, Time),
    Name(u64, &'a [u8]),
}

fn likenesses<'a>(
    path: &'a RelPath,
    file: &Version,
) -> impl Iterator<Item = Likeness<'a>> + use<'a> {
    let content = file.digest.filter(|_| file.size > 0).map(Likeness::Content);
    let by_size = [Likeness::Time(file.size, file.mtime), Likeness::Name(file.size, path.name())];
    by_size.into_iter().chain(content)
}

/// Whether a quarter of the `missing` files have their like somewhere on `side`.
///
/// A file that is new has not been read yet, so its size with its time or name has to do.
fn were_moved(table: &Table, side: Side, missing: &[(&RelPath, &Version)]) -> bool {
    let mut present = HashSet::new();
    for (path, row) in table.rows().filter(|(_, row)| !row.seen[side].is_dir()) {
        let all = row.entry(side).into_iter().flat_map(|entry| likenesses(path, &entry.known()));
        present
            .extend(all.filter(|like| row.base.is_none() || matches!(like, Likeness::Content(_))));
    }
    let found = |(path, file): &&(&RelPath, &Version)| {
        likenesses(path, file).any(|likeness| present.contains(&likeness))
    };
    missing.iter().filter(found).count() * 4 >= missing.len()
}
