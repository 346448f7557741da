//! Streams commands from another container to localhost.

mod mcp;
mod runtime;
mod settings;
mod worker;
mod workspace;
mod wrapper;

use std::path::PathBuf;
use std::process::ExitCode;

use axum::routing::get;
use clap::Subcommand;
use outrigger_exec::{Exec, Local};
use outrigger_service::http::require_token;
use outrigger_service::{Fatal, Invocation, Service, install, program};

use crate::runtime::{Docker, Kubernetes};
use crate::settings::{Backend, Settings};
use crate::workspace::Workspace;

#[derive(Subcommand)]
enum Command {
    /// Copy this binary into DIR, where the workspace container runs it as the worker
    Install { dir: PathBuf },
    /// Run the proxy's commands over stdin and stdout; the proxy starts this itself
    Worker,
}

fn main() -> ExitCode {
    outrigger_process::enter_keeper();
    // Before the settings are read: a worker's environment is the workspace's, and no business of ours.
    if std::env::args_os().skip(1).eq(["worker"]) {
        return worker::serve();
    }
    match Invocation::parse(program!()) {
        (invocation, None) => invocation.serve(serve),
        (_, Some(Command::Install { dir })) => install(program!(), &dir),
        (_, Some(Command::Worker)) => worker::serve(),
    }
}

async fn serve(settings: Settings, service: Service) -> Result<ExitCode, Fatal> {
    let exec = match &settings.backend {
        Backend::Local { dir } => {
            Exec::new(&service, &settings.exec, Local::new(dir.clone(), std::env::vars_os()))
        }
        Backend::Kubernetes(pod) => remote(&settings, &service, Kubernetes::connect(pod)?),
        Backend::Docker(container) => remote(&settings, &service, Docker::new(container)),
    };
    let readiness = service.clone();
    let router = require_token(exec.router().merge(mcp::router(&exec)), settings.token.as_ref())
        .route("/health", get(async move || readiness.readiness()));
    let server = service.listen(settings.listen, router, settings.token.as_ref())?;
    service.health.started();

    service.shutdown.begun().await;
    exec.drain().await;
    tokio::join!(outrigger_process::end_all(), server.close());
    Ok(ExitCode::SUCCESS)
}

fn remote(settings: &Settings, service: &Service, runtime: impl runtime::Runtime) -> Exec {
    Exec::new(service, &settings.exec, Workspace::start(service, &settings.remote, runtime))
}
