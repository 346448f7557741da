//! The limit on what is synced.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use outrigger_service::Size;

use crate::path::RelPath;
use crate::side::{Direction, Side};
use crate::table::Table;
use crate::tally::Share;

const LARGEST_SHOWN: usize = 5;

#[derive(Debug, Clone, thiserror::Error)]
#[error(
    "the workspace {verb} {size} ({} bytes), which is over WORKSPACE_MAX_BYTES of {limit}, so \
     nothing was synced; delete files or list them in .syncignore. The largest at the top level: \
     {top}. The largest files: {files}", size.0
)]
pub struct TooLarge {
    verb: &'static str,
    size: Size,
    limit: Size,
    top: String,
    files: String,
}

/// Refuses a workspace that is over the limit, or would be after a pull.
pub fn check(table: &Table, direction: Direction, limit: Size) -> Result<(), TooLarge> {
    let totals = table.totals();
    measure(table, limit, "holds", totals.bytes, |share| share.bytes)?;
    if direction.carries(Side::Filespace) {
        measure(table, limit, "would hold", totals.bytes_after_pull, |share| {
            share.bytes_after_pull
        })?;
    }
    Ok(())
}

fn measure(
    table: &Table,
    limit: Size,
    verb: &'static str,
    total: u128,
    size: impl Fn(Share) -> u64,
) -> Result<(), TooLarge> {
    let sizes = || table.rows().map(|(path, row)| (path, size(Share::of(row))));
    let total = total.try_into().unwrap_or(u64::MAX);
    if total <= limit.0 {
        return Ok(());
    }
    let mut top = HashMap::<_, u64>::new();
    for (path, size) in sizes() {
        let sum = top.entry(path.ancestors().next_back().unwrap_or(path.bytes())).or_default();
        *sum = sum.saturating_add(size);
    }
    let files = largest(sizes().map(|(path, size)| (path.bytes(), size)));
    Err(TooLarge { verb, size: Size(total), limit, top: largest(top.into_iter()), files })
}

fn largest<'a>(sizes: impl Iterator<Item = (&'a [u8], u64)>) -> String {
    let mut sizes: Vec<_> = sizes.filter(|(_, size)| *size > 0).collect();
    sizes.sort_unstable_by_key(|&(path, size)| (std::cmp::Reverse(size), path));
    let shown = sizes.iter().take(LARGEST_SHOWN).map(|(path, size)| {
        format!("{} ({})", RelPath::default().join(OsStr::from_bytes(path)), Size(*size))
    });
    shown.collect::<Vec<_>>().join(", ")
}
