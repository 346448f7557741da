//! Runs the test again in mount, PID and network namespaces of its own.
//!
//! In there it can reach only its own loopback, signal only its own processes and fill only its own
//! tmpfs mounts. The kernel clears all of that away when the test ends, however it ends.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use outrigger_tests::command;

const DIR: &str = "SOAK_INSIDE";
const SET_UP: &str = r#"
ip link set lo up
mount -t tmpfs -o size=64m tmpfs /dev/shm
cd "$SOAK_INSIDE"
mkdir logs
for volume in workspace:32m store:32m cache:8m run:1m tmp:512m; do
    mkdir "${volume%:*}"
    mount -t tmpfs -o "size=${volume#*:}" tmpfs "${volume%:*}"
done
TMPDIR=$PWD/tmp exec "$@"
"#;

/// The test's folder, if this is the run inside. There, a panic on any thread ends the run.
pub fn inside() -> Option<PathBuf> {
    let dir = std::env::var_os(DIR)?;
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(101);
    }));
    Some(dir.into())
}

/// Runs `test` inside, for `limit` at most.
pub fn run_again(test: &str, settings: &[(&str, u32)], limit: Duration) {
    assert!(nix::unistd::geteuid().is_root(), "the soak needs root");
    let replay: String = settings.iter().map(|(name, value)| format!(" {name}={value}")).collect();
    println!("make soak{replay}");
    let dir = tempfile::Builder::new().prefix("outrigger-soak-").tempdir().unwrap();
    // squid drops root, and must still reach its files.
    fs::set_permissions(&dir, Permissions::from_mode(0o755)).unwrap();

    let mut inside = command("timeout");
    inside.args(["--foreground", "--signal=KILL", &limit.as_secs().to_string()]);
    inside.args(["unshare", "--mount", "--net", "--pid", "--mount-proc", "--kill-child"]);
    inside.args(["catatonit", "--", "sh", "-ec", SET_UP, "sh"]);
    inside.arg(std::env::current_exe().unwrap());
    inside.args([test, "--exact", "--ignored", "--nocapture", "--quiet"]).env(DIR, dir.path());
    inside.envs(settings.iter().map(|(name, value)| (name, value.to_string())));
    let built = outrigger_tests::binary("session-proxy").canonicalize().unwrap();
    inside.env("OUTRIGGER_BIN_DIR", built.parent().unwrap());

    let started = Instant::now();
    if !inside.status().unwrap().success() {
        let (logs, took) = (dir.keep().join("logs"), started.elapsed());
        print_ends(&logs);
        let logs = logs.display();
        panic!("failed after {took:.0?} of {limit:?}; logs in {logs}; replay: make soak{replay}");
    }
}

fn print_ends(logs: &Path) {
    for log in fs::read_dir(logs).into_iter().flatten().flatten() {
        if log.path().extension().is_some_and(|kind| kind == "log") {
            let text = fs::read(log.path()).unwrap();
            let text = String::from_utf8_lossy(&text);
            let lines: Vec<_> = text.lines().collect();
            let end = lines[lines.len().saturating_sub(8)..].join("\n");
            eprintln!("--- the end of {}\n{end}", log.file_name().display());
        }
    }
}
