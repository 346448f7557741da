//! A far end of local processes that behaves as containerd does.

use std::collections::HashSet;
use std::ffi::OsString;
use std::io::{Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::Duration;

use bytes::Bytes;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use portable_pty::{CommandBuilder, MasterPty, PtySize, native_pty_system};
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::Exec;
use super::link::{self, CHUNK, End, RESIZE, STDERR, STDIN, STDOUT};

/// How long commands have to end by themselves once the server has stopped.
const GRACE: Duration = Duration::from_secs(2);

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// What stands in for a container.
#[derive(Clone)]
pub(super) struct Host {
    pub dir: PathBuf,
    pub env: Vec<(OsString, OsString)>,
    /// Words that go before each command.
    pub prefix: Vec<String>,
}

/// The process groups whose leaders have not been reaped, so that their ids are still ours.
#[derive(Clone, Default)]
pub(super) struct Commands(Arc<(Mutex<HashSet<u32>>, Condvar)>);

struct Process {
    child: Child,
    stdin: Option<Box<dyn Write + Send>>,
    outputs: Vec<(u8, Box<dyn Read + Send>)>,
    terminal: Option<Box<dyn MasterPty + Send>>,
}

impl Host {
    pub fn start(self, exec: &Exec, commands: Commands) -> End {
        let ((near, far), mut exec) = (link::pair(), exec.clone());
        exec.command.splice(..0, self.prefix.clone());
        thread::spawn(move || {
            let process = if exec.tty { self.on_terminal(&exec) } else { self.on_pipes(&exec) };
            let status = match process {
                Ok(process) => exit_status(process.attend(far.receive, &far.send, &commands)),
                Err(error) => start_failure(&exec, &error),
            };
            let _ = far.send.blocking_send(status);
        });
        near
    }

    fn on_pipes(&self, exec: &Exec) -> Result<Process, Failure> {
        let pipe = |wanted| if wanted { Stdio::piped() } else { Stdio::null() };
        let mut command = Command::new(&exec.command[0]);
        command.args(&exec.command[1..]).current_dir(&self.dir).process_group(0);
        command.env_clear().envs(self.env.clone());
        command.stdin(pipe(exec.stdin)).stdout(pipe(exec.stdout)).stderr(pipe(exec.stderr));
        let mut child = command.spawn()?;
        let stdin = child.stdin.take().map(|pipe| Box::new(pipe) as _);
        let stdout = child.stdout.take().map(|pipe| (STDOUT, Box::new(pipe) as _));
        let stderr = child.stderr.take().map(|pipe| (STDERR, Box::new(pipe) as _));
        let outputs = stdout.into_iter().chain(stderr).collect();
        Ok(Process { child, stdin, outputs, terminal: None })
    }

    fn on_terminal(&self, exec: &Exec) -> Result<Process, Failure> {
        let mut command = CommandBuilder::from_argv(exec.command.iter().map(Into::into).collect());
        command.cwd(&self.dir);
        command.env_clear();
        self.env.iter().for_each(|(name, value)| command.env(name, value));
        let pty = native_pty_system().openpty(PtySize::default())?;
        let child: Box<dyn portable_pty::Child> = pty.slave.spawn_command(command)?;
        Ok(Process {
            child: *child.downcast().map_err(|_| "the terminal's child is no process")?,
            stdin: Some(pty.master.take_writer()?),
            outputs: vec![(STDOUT, pty.master.try_clone_reader()?)],
            terminal: Some(pty.master),
        })
    }
}

impl Process {
    /// Carries the streams, and gives the exit code once the output has ended too.
    fn attend(self, input: mpsc::Receiver<Bytes>, to: &mpsc::Sender<Bytes>, all: &Commands) -> i32 {
        let Self { mut child, stdin, outputs, terminal } = self;
        let (running, ended) = &*all.0;
        running.lock().unwrap().insert(child.id());
        thread::spawn(move || feed(input, stdin, terminal));
        thread::scope(|scope| {
            for (channel, output) in outputs {
                scope.spawn(move || drain(channel, output, to));
            }
        });
        let status = child.wait().unwrap();
        running.lock().unwrap().remove(&child.id());
        ended.notify_all();
        status.code().or(status.signal().map(|signal| 128 + signal)).unwrap()
    }
}

impl Commands {
    /// Kills the commands that outlast the loss of their links.
    pub fn end(self) {
        let (running, ended) = &*self.0;
        let left = ended.wait_timeout_while(running.lock().unwrap(), GRACE, |it| !it.is_empty());
        for &group in left.unwrap().0.iter() {
            let _ = killpg(Pid::from_raw(group as i32), Signal::SIGKILL);
        }
    }
}

fn feed(
    mut input: mpsc::Receiver<Bytes>,
    mut stdin: Option<Box<dyn Write + Send>>,
    terminal: Option<Box<dyn MasterPty + Send>>,
) {
    while let Some(message) = input.blocking_recv() {
        match (message[0], &message[1..]) {
            (STDIN, data) => drop(stdin.as_mut().map(|stdin| stdin.write_all(data))),
            (RESIZE, size) => {
                let size: Value = serde_json::from_slice(size).unwrap_or_default();
                let [cols, rows] =
                    ["Width", "Height"].map(|it| size[it].as_u64().unwrap_or(0) as u16);
                let size = PtySize { rows, cols, ..PtySize::default() };
                let _ = terminal.as_ref().map(|terminal| terminal.resize(size));
            }
            _ => stdin = None,
        }
    }
}

/// Stops at the first output that can't be delivered, so a talkative command gets SIGPIPE.
fn drain(channel: u8, mut output: Box<dyn Read + Send>, to: &mpsc::Sender<Bytes>) {
    let mut buffer = vec![0; CHUNK];
    while let Ok(length @ 1..) = output.read(&mut buffer) {
        if to.blocking_send(link::frame(channel, &buffer[..length])).is_err() {
            return;
        }
    }
}

fn exit_status(code: i32) -> Bytes {
    if code == 0 {
        return link::success();
    }
    link::status(&json!({
        "metadata": {}, "status": "Failure", "reason": "NonZeroExitCode",
        "message": format!("command terminated with non-zero exit code: {code}"),
        "details": {"causes": [{"reason": "ExitCode", "message": code.to_string()}]},
    }))
}

fn start_failure(exec: &Exec, error: &Failure) -> Bytes {
    let cause = format!(
        "error executing command in container: OCI runtime exec failed: exec failed: unable to \
         start container process: exec: {:?}: {}",
        exec.command[0],
        error.to_string().to_lowercase(),
    );
    link::status(&json!({
        "metadata": {}, "status": "Failure", "reason": "InternalError", "code": 500,
        "message": format!("Internal error occurred: {cause}"),
        "details": {"causes": [{"message": cause}]},
    }))
}
