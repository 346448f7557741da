//! Runs one command as a container's init would.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::process::CommandExt;

use nix::sys::signal::Signal;
use signal_hook::consts::signal::*;
use signal_hook::iterator::Signals;

use crate::{SpawnError, Status, reaper, sys, tree};

const FORWARDED: [i32; 8] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH, SIGCONT];

/// How the command under [`init`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InitExit {
    /// Its status.
    pub status: Status,
    /// Whether it had been passed a SIGTERM or SIGINT.
    pub asked_to_stop: bool,
}

/// Runs `argv` on our own stdio, forwards signals to it and reaps orphans. Blocks until it ends,
/// and kills what it left behind. Do not mix it with [`Command`](crate::Command) in one process.
pub fn init(argv: &[OsString]) -> Result<InitExit, SpawnError> {
    let (program, arguments) =
        argv.split_first().ok_or(SpawnError::Invalid("the command is empty"))?;
    reaper::adopt_orphans();
    let mut signals = Signals::new(FORWARDED.iter().chain(&[SIGCHLD]))?;
    let mut command = std::process::Command::new(program);
    // In a group of its own, a terminal's Ctrl-C reaches it once, and not again through us.
    command.args(arguments).process_group(0);
    if std::io::stdin().is_terminal() {
        sys::start_in_foreground(&mut command);
    }
    let child = command.spawn().map_err(|error| SpawnError::Program(program.clone(), error))?.id();

    let mut asked_to_stop = false;
    let mut status = None;
    while status.is_none() {
        for signal in signals.wait().filter(|signal| *signal != SIGCHLD) {
            asked_to_stop |= matches!(signal, SIGTERM | SIGINT);
            Signal::try_from(signal).into_iter().for_each(|signal| tree::signal(child, signal));
        }
        reaper::reap(|pid, raw| status = status.or((pid == child).then(|| Status::from_wait(raw))));
    }
    reaper::kill_own_tree();
    Ok(InitExit { status: status.unwrap_or(Status::Unknown), asked_to_stop })
}
