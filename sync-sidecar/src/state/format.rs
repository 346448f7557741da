//! The state's bytes: a line with the version, then checksummed frames of records.
//!
//! A later record of a path replaces an earlier one. Numbers are little-endian.

use std::io::{self, ErrorKind, Read, Write};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::entry::{Entry, Kind, Seen, Stamp, Time, Trust, Version};
use crate::path::RelPath;
use crate::side::{Pair, SIDES, Side};
use crate::table::{Base, Gone, Row, Table};

const FIRST_LINE: &[u8] = b"outrigger-sync-state 1\n";
const FRAME: usize = 64 << 10;
const MAX_FRAME: usize = 1 << 20;

const HEADER: u8 = 0;
const FORGET: u8 = 1;
const ROW: u8 = 2;
const KINDS: [Kind; 3] = [Kind::File, Kind::Dir, Kind::Link];
const NO_MODE: u16 = u16::MAX;
// A side's flags.
const STRAYED: u8 = 1;
const SETTLED: u8 = 2;
const GONE: u8 = 4;
const HELD: u8 = 8;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The filespace that the base describes: the id in its marker, and where it was.
    pub filespace_id: String,
    pub location: String,
    /// The count that this workspace last wrote into the filespace's marker.
    #[serde(default)]
    pub generation: u64,
    /// When the last whole scan of the workspace and of the filespace began.
    pub scanned: [Time; 2],
}

pub fn write(out: &mut dyn Write, header: &Header, table: &Table) -> io::Result<()> {
    out.write_all(FIRST_LINE)?;
    let rows = table.rows().filter(|(_, row)| row.base.is_some());
    write_frames(out, header, rows.map(|(path, row)| (path, Some(row))))
}

/// The header comes last, so that it never speaks of rows that were cut off.
pub fn write_frames<'a>(
    out: &mut dyn Write,
    header: &Header,
    rows: impl Iterator<Item = (&'a RelPath, Option<&'a Row>)>,
) -> io::Result<()> {
    let mut frame = Vec::new();
    let mut send = |frame: &mut Vec<u8>| {
        let (length, sum) = ((frame.len() as u32).to_le_bytes(), xxh3_64(frame).to_le_bytes());
        out.write_all(&[&length[..], &sum, frame].concat()).map(|()| frame.clear())
    };
    for (path, row) in rows {
        match row.and_then(|row| Some((row, row.base.as_ref()?))) {
            Some((row, base)) => put_row(put_start(&mut frame, ROW, path.bytes()), row, base),
            None => _ = put_start(&mut frame, FORGET, path.bytes()),
        }
        if frame.len() >= FRAME {
            send(&mut frame)?;
        }
    }
    put_start(&mut frame, HEADER, &serde_json::to_vec(header)?);
    send(&mut frame)
}

fn put_start<'a>(frame: &'a mut Vec<u8>, tag: u8, text: &[u8]) -> &'a mut Vec<u8> {
    frame.push(tag);
    frame.extend((text.len() as u32).to_le_bytes());
    frame.extend_from_slice(text);
    frame
}

fn put_row(frame: &mut Vec<u8>, row: &Row, base: &Base) {
    let content = base.versions[Side::Workspace];
    frame.push(content.kind as u8);
    frame.extend(content.size.to_le_bytes());
    frame.extend(content.digest.unwrap_or_default());
    frame.extend(base.gone.map_or(0, |gone| gone.after).to_le_bytes());
    for side in SIDES {
        let version = base.versions[side];
        // A stamp is worth keeping only if it stands for the base.
        let entry = row.entry(side).filter(|entry| {
            let seen = entry.version;
            seen.same_content(&version) && seen.mode == version.mode && !seen.new_mtime(&version)
        });
        let gone = base.gone.filter(|gone| gone.side == side);
        let flags = [
            (STRAYED, base.strayed[side]),
            (SETTLED, entry.is_some_and(|entry| entry.trust == Trust::Settled)),
            (GONE, gone.is_some()),
            (HELD, gone.is_some_and(|gone| gone.held)),
        ];
        let stamp = entry.map(|entry| entry.stamp).unwrap_or_default();
        frame.push(flags.iter().filter(|(_, set)| *set).map(|(flag, _)| flag).sum());
        frame.extend(version.mode.unwrap_or(NO_MODE).to_le_bytes());
        frame.extend(version.mtime.to_le_bytes());
        frame.extend(stamp.body.to_le_bytes());
        frame.extend(stamp.changed.to_le_bytes());
    }
}

/// Also counts the records. Any flaw is an error: a base with a part missing could delete.
pub fn read(mut input: impl Read) -> io::Result<(Header, Table, usize)> {
    let flaw = |what: &str| io::Error::new(ErrorKind::InvalidData, what);
    let mut frame = Vec::new();
    let mut fill = |frame: &mut Vec<u8>, length: usize| {
        frame.clear();
        frame.reserve(length);
        input.by_ref().take(length as u64).read_to_end(frame)
    };
    fill(&mut frame, FIRST_LINE.len())?;
    if frame != FIRST_LINE {
        return Err(flaw("it is not version 1 of the format"));
    }
    let (mut header, mut table, mut records) = (None, Table::default(), 0);
    while fill(&mut frame, size_of::<u32>() + size_of::<u64>())? > 0 {
        let mut prefix = Cursor(&frame);
        let length = prefix.array().map_or(0, u32::from_le_bytes) as usize;
        let sum = prefix.array().map(u64::from_le_bytes);
        if fill(&mut frame, length.min(MAX_FRAME))? != length || sum != Some(xxh3_64(&frame)) {
            return Err(flaw("a checksum is wrong"));
        }
        let mut cursor = Cursor(&frame);
        while !cursor.0.is_empty() {
            header = cursor.record(&mut table).ok_or_else(|| flaw("a record is malformed"))?;
            records += 1;
        }
    }
    Ok((header.ok_or_else(|| flaw("it is cut short"))?, table, records))
}

struct Cursor<'a>(&'a [u8]);

impl Cursor<'_> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    /// Applies the next record to `table`, or returns it if it is a header.
    fn record(&mut self, table: &mut Table) -> Option<Option<Header>> {
        let [tag] = self.array()?;
        let length = u32::from_le_bytes(self.array()?) as usize;
        let text = self.0.split_off(..length)?;
        let path = || RelPath::new(text).filter(|path| !path.is_own());
        match tag {
            HEADER => return Some(Some(serde_json::from_slice(text).ok()?)),
            FORGET => table.load(path()?, None),
            ROW => table.load(path()?, Some(self.row()?)),
            _ => return None,
        }
        Some(None)
    }

    fn row(&mut self) -> Option<Row> {
        let kind = *KINDS.get(usize::from(u8::from_le_bytes(self.array()?)))?;
        let size = u64::from_le_bytes(self.array()?);
        let digest = Some(self.array()?).filter(|_| kind != Kind::Dir);
        let after = Time::from_le_bytes(self.array()?);
        let content = Version { kind, size, digest, mode: None, mtime: 0 };
        let (mut base, mut seen) = (Base::new(Pair([content; 2])), Pair::<Seen>::default());
        for side in SIDES {
            let [flags] = self.array()?;
            let version = &mut base.versions[side];
            version.mode = Some(u16::from_le_bytes(self.array()?)).filter(|mode| *mode != NO_MODE);
            version.mtime = Time::from_le_bytes(self.array()?);
            let body = u64::from_le_bytes(self.array()?);
            let stamp = Stamp { body, changed: Time::from_le_bytes(self.array()?) };
            let trust = if flags & SETTLED == 0 { Trust::Listed } else { Trust::Settled };
            base.strayed[side] = flags & STRAYED != 0;
            if flags & GONE == 0 {
                seen[side] = Seen::Present(Entry { version: *version, stamp, trust });
            } else {
                base.gone = Some(Gone { side, after, held: flags & HELD != 0 });
            }
        }
        Some(Row::new(Some(base), seen))
    }
}
