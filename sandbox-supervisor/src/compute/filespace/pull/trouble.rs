//! Which failures end a pull, and which concern one entry.

use std::io::ErrorKind;

use outrigger_workspace::{PathError, WriteError};

use crate::compute::answer::Failure;
use crate::tools::ToolError;

/// Why an entry was not applied.
pub enum Trouble {
    /// Sending it again would not help, and a failed pull would hold up every call.
    Refused(String),
    /// The other entries are applied, and the pull fails so that this one is sent again.
    WrongChecksum,
    /// The pull ends here.
    Failed(Failure),
}

pub fn at(path: &str, error: impl Into<WriteError>) -> Trouble {
    ToolError::at(&format!("/{path}"), error).into()
}

impl From<ToolError> for Trouble {
    fn from(error: ToolError) -> Self {
        use ErrorKind::{InvalidFilename, InvalidInput, NotADirectory, PermissionDenied};
        match &error {
            ToolError::Outside(_) => Self::Refused(PathError::Outside.to_string()),
            ToolError::IsDirectory(_) => Self::Refused("a folder has that name".into()),
            ToolError::Io(_, cause)
                if [InvalidFilename, InvalidInput, NotADirectory, PermissionDenied]
                    .contains(&cause.kind())
                    || cause.raw_os_error() == Some(nix::errno::Errno::ELOOP as i32) =>
            {
                Self::Refused(cause.to_string())
            }
            _ => Self::Failed(error.into()),
        }
    }
}

impl From<Failure> for Trouble {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}
