//! What all five binaries cost together while the agent thinks.
#![allow(clippy::unwrap_used)]

use std::time::Duration;

use outrigger_apiserver::{ApiServer, ExecTarget, ready_pod};
use outrigger_tests::bench::{self, Samples, mebibytes};
use outrigger_tests::{Daemon, binary, command, procfs};

const NAMES: [&str; 5] =
    ["session-proxy", "sync-sidecar", "sandbox-supervisor", "lifecycle-sidecar", "egress-proxy"];

fn main() {
    let rounds: Vec<_> = (0..5).map(|_| round()).collect();
    let samples = |of: &dyn Fn(&[Memory; 5]) -> u64| {
        Samples(rounds.iter().map(|round| mebibytes(of(round))).collect())
    };
    bench::table("All five, idle");
    for (index, name) in NAMES.into_iter().enumerate() {
        bench::row(&format!("{name}, RSS"), &samples(&|round| round[index].resident), "MiB");
    }
    let private = samples(&|round| round.iter().map(|memory| memory.private).sum());
    bench::row("Of all that, not shared with other pods on the node", &private, "MiB");
    let total = samples(&|round| round.iter().map(|memory| memory.resident).sum());
    bench::under("RSS together", total.median(), 30.0, "MiB");
}

struct Memory {
    resident: u64,
    private: u64,
}

/// Starts them as in a cluster, with the two that need it connected to the API double.
fn round() -> [Memory; 5] {
    let (api, dir) = (ApiServer::start(), tempfile::tempdir().unwrap());
    let path = |name| dir.path().join(name).to_str().unwrap().to_owned();
    let (workspace, exit_code) = (path("workspace"), path("exit_code"));
    std::fs::create_dir(&workspace).unwrap();
    api.route_exec("agent", "workspace", ExecTarget::local(&workspace));
    api.create(ready_pod("agent", &[("session", "s"), ("type", "workspace")], &["workspace"]));
    let account = api.admin();
    let start = |name, settings: &[(&str, &str)]| {
        let mut command = command(binary(name));
        command.envs(account.in_cluster_env()).env("SERVICE_ACCOUNT_DIR", account.dir());
        command.envs([("LISTEN_ADDR", "0"), ("ADMIN_ADDR", "0"), ("EXIT_CODE_FILE", &exit_code)]);
        let daemon = Daemon::start(command.envs(settings.iter().copied()));
        daemon.ready("admin");
        daemon
    };

    let worker = binary("session-proxy");
    let proxy =
        start(NAMES[0], &[("SESSION_NAME", "s"), ("WORKER_PATH", worker.to_str().unwrap())]);
    let sync = start(NAMES[1], &[("WORKSPACE_DIR", &workspace), ("FILESPACE_URL", &path("files"))]);
    let sync_url = ("SYNC_URL", &*format!("http://{}", sync.addr("api")));
    let cache = ("SANDBOX_RUNTIME_CACHE_ROOT", &*path("cache"));
    let supervisor = start(NAMES[2], &[("SANDBOX_WORKSPACE_ROOT", &workspace), cache, sync_url]);
    let lifecycle =
        start(NAMES[3], &[("IDLE_ACTION", "delete-pod"), ("POD_NAME", "agent"), sync_url]);
    let egress = start(NAMES[4], &[("HTTP_LISTEN_PORT", "0"), ("SOCKS_LISTEN_PORT", "0")]);
    std::thread::sleep(Duration::from_secs(3));
    [&proxy, &sync, &supervisor, &lifecycle, &egress].map(|daemon| Memory {
        resident: procfs::rss(daemon.pid()),
        private: procfs::private_rss(daemon.pid()),
    })
}
