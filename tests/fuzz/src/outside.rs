//! What the parsers name from code that would bring a server and TLS into the build.

pub use ::http;
use serde_json::value::RawValue;

/// A frame's JSON is serde's to read, so here it stays text.
pub type Job = Box<RawValue>;
pub type Outcome = Box<RawValue>;
/// Any limit will do: the checks use the one for frames from the worker.
pub const MAX_BODY_BYTES: usize = 0;

#[derive(Clone, Copy, Debug)]
pub enum Stream {
    Stdout,
    Stderr,
}

pub mod upstream {
    pub mod url {
        #[derive(Debug, PartialEq)]
        pub struct Login {
            pub username: Vec<u8>,
            pub password: Vec<u8>,
        }
    }
}
