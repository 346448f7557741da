//! Between an object's headers and an entry.

use http::{HeaderMap, header};
use jiff::fmt::rfc2822::DateTimeParser;
use xxhash_rust::xxh3::xxh3_64;

use crate::entry::{Entry, Kind, MODE_BITS, SECOND, Stamp, Time, Trust, Version};
use crate::store::{Result, StoreError};

pub const METADATA: &str = "x-amz-meta-outrigger";

/// A directory that has no object of its own.
pub const IMPLIED_DIR: Entry = Entry {
    version: Version { kind: Kind::Dir, mode: None, size: 0, mtime: 0, digest: None },
    stamp: Stamp { body: 1, changed: 0 },
    trust: Trust::Settled,
};

/// Listings give fractions of a second on some stores, and headers never do.
pub fn stamp(etag: &str, modified: Time) -> Stamp {
    let body = xxh3_64(etag.trim_matches('"').as_bytes());
    Stamp { body, changed: modified - modified.rem_euclid(SECOND) }
}

/// Whether `found` has the content of `expected`.
pub fn is_same(found: &Entry, expected: &Entry) -> bool {
    found.stamp.body == expected.stamp.body && found.version.kind == expected.version.kind
}

/// The value of [`METADATA`], such as `version=1;mtime=1700000000000000000;mode=644`.
pub fn metadata(version: &Version) -> String {
    let mode = version.mode.map(|mode| format!(";mode={mode:o}")).unwrap_or_default();
    let link = if version.kind == Kind::Link { ";kind=link" } else { "" };
    format!("version=1;mtime={}{mode}{link}", version.mtime)
}

fn apply(metadata: &str, version: &mut Version) -> Result<()> {
    for field in metadata.split(';').filter_map(|field| field.split_once('=')) {
        match field {
            ("version", other) if other != "1" => {
                let why = format!("its metadata is of version {other:?}; upgrade sync-sidecar");
                return Err(StoreError::Failed(why));
            }
            ("mtime", nanos) => version.mtime = nanos.parse().unwrap_or(version.mtime),
            ("mode", octal) => {
                version.mode = u32::from_str_radix(octal, 8).ok().map(|m| (m & MODE_BITS) as u16);
            }
            ("kind", "link") if !version.is_dir() => version.kind = Kind::Link,
            _ => {}
        }
    }
    Ok(())
}

pub fn text(headers: &HeaderMap, name: impl header::AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

pub fn time(headers: &HeaderMap, name: header::HeaderName) -> Option<Time> {
    let time = DateTimeParser::new().parse_timestamp(text(headers, name)?).ok()?;
    time.as_nanosecond().try_into().ok()
}

pub fn etag(headers: &HeaderMap) -> Result<&str> {
    text(headers, header::ETAG).ok_or_else(|| missing("ETag"))
}

fn missing(name: &str) -> StoreError {
    StoreError::Failed(format!("the store's reply has no {name} header"))
}

/// The entry that the reply to a GET or HEAD describes, and the ETag.
pub fn described(key: &str, headers: &HeaderMap) -> Result<(Entry, String)> {
    let modified = time(headers, header::LAST_MODIFIED).ok_or_else(|| missing("Last-Modified"))?;
    let size = text(headers, header::CONTENT_LENGTH).and_then(|size| size.parse().ok());
    let (kind, size) = match key.ends_with('/') {
        true => (Kind::Dir, 0),
        false => (Kind::File, size.ok_or_else(|| missing("Content-Length"))?),
    };
    let mut version = Version { kind, mode: None, size, mtime: modified, digest: None };
    apply(text(headers, METADATA).unwrap_or_default(), &mut version)?;
    // New metadata within the same second changes neither the ETag nor the time.
    let settled = time(headers, header::DATE).is_none_or(|now| now - modified > SECOND);
    let trust = if settled { Trust::Settled } else { Trust::Read };
    let etag = etag(headers)?;
    Ok((Entry { version, stamp: stamp(etag, modified), trust }, etag.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_is_read_and_a_later_one_refused() {
        let blank = Version { kind: Kind::File, ..IMPLIED_DIR.version };
        let (mut file, mut link) = (blank, blank);
        apply("version=1;mtime=-5;mode=4755", &mut file).unwrap();
        apply("version=1;mtime=7;kind=link", &mut link).unwrap();
        assert_eq!(file, Version { mtime: -5, mode: Some(0o755), ..blank });
        assert_eq!(link, Version { mtime: 7, kind: Kind::Link, ..blank });
        assert!(apply("version=2", &mut file).unwrap_err().to_string().contains("upgrade"));
    }
}
