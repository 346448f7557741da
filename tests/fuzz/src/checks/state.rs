//! The sync state keeps its base through a rewrite, and any damage to it is noticed.

use xxhash_rust::xxh3::xxh3_64;

use crate::format::{read, write};
use crate::path::RelPath;
use crate::table::{Base, Table};

const SAMPLE: &[u8] = include_bytes!("../../../fixtures/sync_sidecar/sync-state-1");
const FIRST_LINE: &[u8] = b"outrigger-sync-state 1\n";
const FRAME_HEAD_BYTES: usize = 12;

pub fn seeds() -> Vec<Vec<u8>> {
    let (header, table, _) = read(SAMPLE).unwrap();
    let mut one_frame = Vec::new();
    write(&mut one_frame, &header, &table).unwrap();
    let records = one_frame.split_off(FIRST_LINE.len() + FRAME_HEAD_BYTES);
    vec![SAMPLE.into(), [b"\x01\x03\0\0\0a/b", &records[..]].concat(), records]
}

/// No fuzzer finds a checksum, so the input is also tried as the records of a sound frame.
pub fn check(input: &[u8]) -> bool {
    let (length, sum) = ((input.len() as u32).to_le_bytes(), xxh3_64(input).to_le_bytes());
    check_file(input) | check_file(&[FIRST_LINE, &length, &sum, input].concat())
}

fn check_file(file: &[u8]) -> bool {
    let Ok((header, table, _)) = read(file) else { return false };
    for (path, _) in table.rows() {
        assert!(!path.is_root() && !path.is_own());
        assert!(path.as_path().is_relative() && path.as_path().iter().all(|name| name != ".."));
        assert_eq!(RelPath::unescape(&path.to_string()).as_ref(), Some(path));
    }
    let mut written = Vec::new();
    write(&mut written, &header, &table).unwrap();
    let (header_again, table_again, _) = read(&written[..]).unwrap();
    assert_eq!((header_again, bases(&table_again)), (header, bases(&table)));

    let place = xxh3_64(file) as usize % written.len();
    assert!(read(&written[..place]).is_err(), "a cut at {place} went unnoticed");
    written[place] ^= 1 << (file.len() % 8);
    assert!(read(&written[..]).is_err(), "a flipped bit at {place} went unnoticed");
    true
}

fn bases(table: &Table) -> Vec<(&RelPath, Option<Base>)> {
    table.rows().map(|(path, row)| (path, row.base)).collect()
}
