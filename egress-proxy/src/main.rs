//! An agent's only way out: an HTTP and SOCKS5 proxy with a policy, a budget and an audit trail.
//!
//! A listener ([`http`], [`socks`]) reads a request and starts an [`exchange`]. The [`policy`]
//! judges the [`target`], [`dial`] reaches it, directly or through the [`upstream`], and [`pump`]
//! moves the bytes past the [`meter`]. Every parser is a pure function over bytes.

mod check;
mod client_hello;
mod conn;
mod dial;
mod exchange;
mod failure;
mod http;
mod meter;
mod metrics;
mod parse;
mod policy;
mod proxy;
mod pump;
mod server;
mod settings;
mod socks;
mod target;
mod tunnel;
mod upstream;

use std::process::ExitCode;

use outrigger_service::{Invocation, program};

use crate::settings::Settings;
use crate::target::Target;

#[derive(clap::Subcommand)]
enum Command {
    /// Explain the verdict on a destination, with no lookup and no connection; exit 1 if refused
    Check {
        #[arg(value_name = "HOST:PORT", value_parser = |text: &str| Target::parse(text, None))]
        target: Target,
    },
}

fn main() -> ExitCode {
    outrigger_service::install_tls_provider();
    match Invocation::<Settings>::parse(program!()) {
        (invocation, None) => invocation.serve(server::run),
        (invocation, Some(Command::Check { target })) => {
            invocation.run(async |settings, _| check::run(&settings, &target))
        }
    }
}
