//! One long exec that carries every command: the worker in the workspace, and the proxy's link to it.

mod flow;
mod frame;
mod link;
mod serve;

pub use link::Link;
pub use serve::serve;
