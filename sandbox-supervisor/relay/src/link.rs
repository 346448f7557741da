//! The ways to reach a server. A link moves messages until its connection closes, and closes the
//! connection, with the reason, when the server goes away.

mod child;
mod lines;
mod printed;
mod remote;

use std::sync::Arc;

use crate::connection::{Connection, Outgoing};
use crate::{Definition, Host, queue};

/// Runs the server that `definition` describes. Returns when nothing of it is left.
pub async fn run(
    definition: &Definition,
    host: &Host,
    connection: &Arc<Connection>,
    outgoing: queue::Receiver<Outgoing>,
    on_pid: impl FnOnce(u32),
) {
    match definition {
        Definition::Stdio { command, args, env, cwd, inherits_env } => {
            let command = child::command(host, command, args, env, cwd.as_deref());
            let command = if *inherits_env { command } else { command.env_clear().envs(env) };
            child::run(command, connection, outgoing, on_pid).await;
        }
        Definition::Http { url, headers } => remote::run(url, headers, connection, outgoing).await,
    }
}

/// Runs the built-in tools' server, on its in-process pipe.
pub async fn run_builtin(
    host: &Host,
    connection: &Arc<Connection>,
    mut outgoing: queue::Receiver<Outgoing>,
) {
    let (from_server, to_server) = tokio::io::split((host.builtin)());
    tokio::select! {
        // The settings bound these replies, and the work is done by the time one comes.
        () = lines::read(from_server, connection, usize::MAX) => {}
        () = lines::write(to_server, &mut outgoing) => {}
        _ = connection.closed() => {}
    }
    connection.close(connection.fault("closed its pipe"));
}
