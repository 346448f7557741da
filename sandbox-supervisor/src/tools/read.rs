//! `read_file`.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::num::NonZeroU64;

use base64::prelude::*;
use outrigger_workspace::{Links, PathError, Place, Root, Stat};
use serde::{Deserialize, Serialize};

use super::{Call, ToolError, Tools};

/// The longest UTF-8 character. A smaller page could hold none.
const MIN_PAGE: usize = 4;

/// How bytes travel in JSON.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize)]
pub enum Encoding {
    #[default]
    #[serde(rename = "utf-8", alias = "utf8", alias = "UTF-8", alias = "text")]
    Text,
    #[serde(rename = "base64")]
    Base64,
}

#[derive(Default, Deserialize)]
pub struct ReadFile {
    pub path: String,
    pub start_line: Option<NonZeroU64>,
    pub max_lines: Option<NonZeroU64>,
    pub offset_bytes: Option<u64>,
    pub max_bytes: Option<usize>,
    #[serde(default)]
    pub encoding: Encoding,
}

#[derive(Debug, Serialize)]
pub struct Content {
    pub path: String,
    pub content: String,
    /// Base64 if that was asked for, or if the bytes are not text.
    pub encoding: Encoding,
    pub size_bytes: u64,
    pub truncated: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_offset_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_line: Option<u64>,
    /// The type of a whole picture that a model can look at.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mime_type: Option<&'static str>,
}

impl Tools {
    pub async fn read_file(&self, call: &Call, params: ReadFile) -> Result<Content, ToolError> {
        if params.start_line.is_some() && params.offset_bytes.is_some() {
            return Err(ToolError::Invalid("pass start_line or offset_bytes, not both".into()));
        }
        let limit = params.max_bytes.unwrap_or(usize::MAX).min(self.limits.output_bytes);
        self.with_root(call, move |_, root| {
            let (place, file, stat) = open(root, &params.path)?;
            let page = page(file, stat.size, &params, limit.max(MIN_PAGE));
            let page = page.map_err(|error| ToolError::at(&params.path, error))?;
            Ok(Content { path: place.path.to_string_lossy().into(), ..page })
        })
        .await
    }
}

pub(super) fn open(root: &Root, path: &str) -> Result<(Place, File, Stat), ToolError> {
    let opened = root.locate(path.as_ref(), Links::Inside).and_then(|place| {
        let (file, stat) = place.dir.open_file(&place.name).map_err(PathError::Io)?;
        Ok((place, file, stat))
    });
    opened.map_err(|error| ToolError::at(path, error))
}

fn page(file: impl Read + Seek, size: u64, asked: &ReadFile, limit: usize) -> io::Result<Content> {
    let mut file = BufReader::with_capacity(64 << 10, file);
    let mut start = file.seek(SeekFrom::Start(asked.offset_bytes.unwrap_or(0).min(size)))?;
    let first_line = asked.start_line.map_or(1, NonZeroU64::get);
    for _ in 1..first_line {
        match file.skip_until(b'\n')? {
            0 => break,
            skipped => start += skipped as u64,
        }
    }
    let mut bytes = Vec::new();
    file.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    let read = bytes.len();
    bytes.truncate(limit);
    if let Some(lines) = asked.max_lines {
        let lines = bytes.split_inclusive(|byte| *byte == b'\n').take(lines.get() as usize);
        bytes.truncate(lines.map(<[u8]>::len).sum());
    }
    let text = as_text(&bytes, bytes.len() < read).filter(|_| asked.encoding == Encoding::Text);
    let length = text.map_or(bytes.len(), str::len);
    let truncated = length < read;
    let whole_lines = text.filter(|text| text.ends_with('\n') && asked.offset_bytes.is_none());
    let next_line = whole_lines.map(|text| first_line + text.matches('\n').count() as u64);
    Ok(Content {
        path: String::new(),
        content: text.map_or_else(|| BASE64_STANDARD.encode(&bytes), str::to_owned),
        encoding: if text.is_some() { Encoding::Text } else { Encoding::Base64 },
        size_bytes: size,
        truncated,
        next_offset_bytes: truncated.then_some(start + length as u64),
        next_line: next_line.filter(|_| truncated),
        mime_type: picture_type(&bytes).filter(|_| text.is_none() && start == 0 && !truncated),
    })
}

/// The bytes as text. If they were `cut`, it ends with a whole line, or else a whole character.
fn as_text(bytes: &[u8], cut: bool) -> Option<&str> {
    let whole = match str::from_utf8(bytes) {
        Ok(text) => text,
        Err(error) if cut && error.error_len().is_none() => bytes.utf8_chunks().next()?.valid(),
        Err(_) => return None,
    };
    let end = whole.rfind('\n').filter(|_| cut).map_or(whole.len(), |newline| newline + 1);
    (!whole.contains('\0')).then(|| &whole[..end])
}

fn picture_type(bytes: &[u8]) -> Option<&'static str> {
    match bytes {
        [0x89, b'P', b'N', b'G', ..] => Some("image/png"),
        [0xFF, 0xD8, 0xFF, ..] => Some("image/jpeg"),
        [b'G', b'I', b'F', b'8', ..] => Some("image/gif"),
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => Some("image/webp"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read(bytes: &[u8], asked: ReadFile, limit: usize) -> Content {
        page(io::Cursor::new(bytes), bytes.len() as u64, &asked, limit).unwrap()
    }

    #[test]
    fn a_range_of_lines_says_where_to_go_on() {
        let (start_line, max_lines) = (NonZeroU64::new(2), NonZeroU64::new(2));
        let page =
            read(b"a\nb\r\nc\nd", ReadFile { start_line, max_lines, ..Default::default() }, 99);
        assert_eq!(page.content, "b\r\nc\n");
        assert_eq!((page.next_line, page.next_offset_bytes), (Some(4), Some(7)));
    }

    proptest! {
        #[test]
        fn the_pages_add_up_to_the_file(
            file in prop_oneof![any::<Vec<u8>>(), "[a\né𝄞]{0,60}".prop_map(String::into_bytes)],
            limit in MIN_PAGE..20,
        ) {
            let (mut joined, mut offset_bytes) = (Vec::new(), Some(0));
            while offset_bytes.is_some() {
                let page = read(&file, ReadFile { offset_bytes, ..Default::default() }, limit);
                let is_text = str::from_utf8(&file).is_ok_and(|text| !text.contains('\0'));
                prop_assert!(page.encoding == Encoding::Text || !is_text);
                prop_assert!(page.next_offset_bytes != offset_bytes);
                joined.extend(match page.encoding {
                    Encoding::Text => page.content.into_bytes(),
                    Encoding::Base64 => BASE64_STANDARD.decode(page.content).unwrap(),
                });
                offset_bytes = page.next_offset_bytes;
            }
            prop_assert_eq!(joined, file);
        }
    }
}
