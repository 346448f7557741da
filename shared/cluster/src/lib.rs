//! Connects to the Kubernetes API and explains its refusals.

mod connect;
mod error;
mod settings;

pub use connect::{Cluster, ConnectError};
pub use error::{Access, CallError};
pub use settings::ClusterSettings;
