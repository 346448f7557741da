//! The `/exec` HTTP API over one backend trait.
//!
//! An [`Exec`] admits a [`Request`], has its [`Backend`] run the [`Job`], and numbers the output
//! into a bounded journal. Every client, the first one too, is a [`Reader`] of that journal.

mod backend;
mod engine;
mod form;
mod journal;
mod local;
mod rate;
mod record;
mod request;
mod routes;
mod run;
mod runs;
mod settings;

pub use backend::{Backend, Io, Job, Outcome, Program, Remote, Running};
pub use engine::Exec;
pub use form::Summary;
pub use journal::{Chunk, Item, Reader};
pub use local::Local;
pub use outrigger_process::Stream;
pub use record::Record;
pub use request::{MAX_BODY_BYTES, Request};
pub use settings::Settings;
