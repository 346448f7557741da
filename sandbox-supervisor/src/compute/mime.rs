//! Media types and suffixes. An image may have no table of its own.

use std::path::Path;

/// Each type with its suffixes, the usual one first.
const TYPES: &[(&str, &str)] = &[
    ("application/epub+zip", "epub"),
    ("application/gzip", "gz tgz"),
    ("application/json", "json"),
    ("application/msword", "doc"),
    ("application/octet-stream", "bin"),
    ("application/pdf", "pdf"),
    ("application/rtf", "rtf"),
    ("application/sql", "sql"),
    ("application/toml", "toml"),
    ("application/vnd.ms-excel", "xls"),
    ("application/vnd.ms-powerpoint", "ppt"),
    ("application/vnd.oasis.opendocument.presentation", "odp"),
    ("application/vnd.oasis.opendocument.spreadsheet", "ods"),
    ("application/vnd.oasis.opendocument.text", "odt"),
    ("application/vnd.openxmlformats-officedocument.presentationml.presentation", "pptx"),
    ("application/vnd.openxmlformats-officedocument.spreadsheetml.sheet", "xlsx"),
    ("application/vnd.openxmlformats-officedocument.wordprocessingml.document", "docx"),
    ("application/vnd.sqlite3", "sqlite sqlite3"),
    ("application/wasm", "wasm"),
    ("application/x-sh", "sh"),
    ("application/x-tar", "tar"),
    ("application/yaml", "yaml yml"),
    ("application/zip", "zip"),
    ("audio/mpeg", "mp3"),
    ("audio/ogg", "ogg"),
    ("audio/x-wav", "wav"),
    ("image/avif", "avif"),
    ("image/bmp", "bmp"),
    ("image/gif", "gif"),
    ("image/heic", "heic"),
    ("image/jpeg", "jpg jpeg"),
    ("image/png", "png"),
    ("image/svg+xml", "svg"),
    ("image/tiff", "tiff tif"),
    ("image/vnd.microsoft.icon", "ico"),
    ("image/webp", "webp"),
    ("message/rfc822", "eml"),
    ("text/calendar", "ics"),
    ("text/css", "css"),
    ("text/csv", "csv"),
    ("text/html", "html htm"),
    ("text/javascript", "js mjs"),
    ("text/markdown", "md markdown"),
    ("text/plain", "txt c h"),
    ("text/tab-separated-values", "tsv"),
    ("text/x-python", "py"),
    ("text/x-rst", "rst"),
    ("text/x-vcard", "vcf"),
    ("text/xml", "xml"),
    ("video/mp4", "mp4"),
    ("video/mpeg", "mpeg mpg"),
    ("video/quicktime", "mov"),
    ("video/webm", "webm"),
    // Other names for the same, which only `suffix_of` comes to.
    ("application/javascript", "js"),
    ("application/x-yaml", "yaml"),
    ("application/xml", "xml"),
    ("text/yaml", "yaml"),
];

pub fn type_of(path: &str) -> &'static str {
    let suffix = Path::new(path).extension().unwrap_or_default();
    let has_it = |suffixes: &str| suffixes.split(' ').any(|own| suffix.eq_ignore_ascii_case(own));
    let found = TYPES.iter().find(|(_, suffixes)| has_it(suffixes));
    found.map_or("application/octet-stream", |(mime_type, _)| mime_type)
}

pub fn suffix_of(mime_type: &str) -> Option<&'static str> {
    let essence = mime_type.split(';').next()?.trim();
    TYPES.iter().find(|(known, _)| known.eq_ignore_ascii_case(essence))?.1.split(' ').next()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_and_parameters_do_not_matter() {
        assert_eq!(type_of("a/B.JPEG"), "image/jpeg");
        assert_eq!(type_of("state.sqlite3"), "application/vnd.sqlite3");
        assert_eq!([type_of("txt"), type_of("a.unheard")], ["application/octet-stream"; 2]);
        assert_eq!(suffix_of("Text/CSV; charset=utf-8"), Some("csv"));
        assert_eq!(suffix_of("text/unheard"), None);
    }
}
