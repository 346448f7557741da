//! `create_file`.

use std::path::Path;

use base64::prelude::*;
use outrigger_workspace::{Root, WriteError, Writer};
use serde::{Deserialize, Serialize};

use super::{Call, Encoding, ToolError, Tools};
use crate::workspace::Workspace;

#[derive(Deserialize)]
pub struct CreateFile {
    pub path: String,
    pub content: String,
    #[serde(default)]
    pub encoding: Encoding,
    #[serde(default)]
    pub overwrite: bool,
}

#[derive(Serialize)]
pub struct Written {
    /// From the workspace's root, with links resolved.
    pub path: String,
    pub size_bytes: usize,
}

impl Tools {
    pub async fn create_file(&self, call: &Call, params: CreateFile) -> Result<Written, ToolError> {
        let CreateFile { path, content, encoding, overwrite } = params;
        if path.is_empty() || path.ends_with('/') {
            return Err(ToolError::Invalid("path must end in the file's name".into()));
        }
        let write = move |workspace: &Workspace, root: &Root| {
            let bytes = decode(content, encoding)?;
            let writer = stage(workspace, root, path.as_ref(), &bytes, overwrite);
            let written = writer.and_then(Writer::commit).map_err(|e| ToolError::at(&path, e))?;
            Ok(Written { path: written.to_string_lossy().into(), size_bytes: bytes.len() })
        };
        self.with_root(call, write).await
    }
}

pub(super) fn stage(
    workspace: &Workspace,
    root: &Root,
    path: &Path,
    bytes: &[u8],
    overwrite: bool,
) -> Result<Writer, WriteError> {
    let mut writer = Writer::new(root, &workspace.cap, path, overwrite)?;
    writer.write(bytes)?;
    Ok(writer)
}

fn decode(mut content: String, encoding: Encoding) -> Result<Vec<u8>, ToolError> {
    if encoding == Encoding::Text {
        return Ok(content.into_bytes());
    }
    // The `base64` command breaks its lines.
    content.retain(|character| !character.is_ascii_whitespace());
    BASE64_STANDARD_NO_PAD
        .decode(content.trim_end_matches('='))
        .map_err(|error| ToolError::Invalid(format!("content is not base64: {error}")))
}
