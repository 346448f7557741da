//! How soon the lifecycle sidecar acts on a 42, and what it costs while it waits.
#![allow(clippy::unwrap_used)]

#[allow(dead_code)]
#[path = "../tests/lifecycle_sidecar/rig.rs"]
mod rig;

use std::fs;
use std::time::{Duration, Instant};

use outrigger_tests::bench::{Samples, mebibytes, millis, row, table, under};
use outrigger_tests::{Daemon, command, procfs, run, tool};
use rig::{ANONYMOUS, DELETE_DEPLOYMENT, POD_NAME, Pod, ended};

const WARM_UP: usize = 3;
const REPEATS: usize = 30;
const IDLE_WINDOW: Duration = Duration::from_secs(4);
const IDLE_WINDOWS: usize = 5;

fn main() {
    reaction();
    idle();
}

fn reaction() {
    let rounds: Vec<_> = (0..WARM_UP + REPEATS).map(|_| round()).skip(WARM_UP).collect();
    let [ready, write, first, last, kubectl] =
        std::array::from_fn(|column| Samples(rounds.iter().map(|round| round[column]).collect()));
    table("lifecycle-sidecar: reaction");
    row("Floor: writing the file", &write, "ms");
    row("From the file to the first API call, on a new TLS connection", &first, "ms");
    row("From the file to the Deployment's delete, after the PVC's", &last, "ms");
    row("kubectl delete of both", &kubectl, "ms");
    row("From start to ready, with the permission checks", &ready, "ms");
    under("From the file to the first API call", first.median(), 50.0, "ms");
    under("From start to ready", ready.median(), 20.0, "ms");
}

fn round() -> [f64; 5] {
    let pod = Pod::new();
    let mut start = pod.sidecar_command(&[ANONYMOUS]);
    let started = Instant::now();
    let sidecar = Daemon::start(&mut start);
    sidecar.wait_for_log("the start-up checks have passed");
    let ready = started.elapsed();

    // After an hour of waiting, no connection is left.
    pod.api.go_down();
    pod.api.come_back();
    std::thread::sleep(Duration::from_millis(50));
    let before = pod.api.requests().len();
    let written = Instant::now();
    let write = millis(|| pod.write_code("42"));
    ended(&sidecar, "stopped");
    let requests = pod.api.requests().split_off(before);
    let delete = requests.iter().find(|it| it.to_string() == DELETE_DEPLOYMENT).unwrap();
    let [ready, first, last] =
        [ready, requests[0].at - written, delete.at - written].map(|time| time.as_secs_f64() * 1e3);
    [ready, write, first, last, by_kubectl()]
}

fn by_kubectl() -> f64 {
    let pod = Pod::new();
    let mut kubectl = command(tool("kubectl", "kubectl"));
    kubectl.env("HOME", pod.dir.path()).env("KUBECONFIG", pod.account.kubeconfig());
    kubectl.args([
        "delete",
        "--wait=false",
        "persistentvolumeclaims/agent-data",
        "deployment/agent",
    ]);
    millis(|| drop(run(&mut kubectl)))
}

fn idle() {
    let pod = Pod::new();
    let sidecar = pod.sidecar(&[ANONYMOUS, POD_NAME, ("MAIN_CONTAINER_NAME", "agent")]);
    let wrapper = pod.wrapped("touch up; exec sleep 600", &[]);
    pod.wait_for_file("up");
    let [mut cpu, mut rss, mut wrapper_rss] = std::array::from_fn(|_| Samples::default());
    for _ in 0..IDLE_WINDOWS {
        let before = cpu_time(sidecar.pid());
        std::thread::sleep(IDLE_WINDOW);
        cpu.0.push((cpu_time(sidecar.pid()) - before).div_duration_f64(IDLE_WINDOW) * 1e3);
        rss.0.push(mebibytes(procfs::rss(sidecar.pid())));
        wrapper_rss.0.push(mebibytes(procfs::rss(wrapper.pid())));
    }
    table("lifecycle-sidecar: idle, watching the file and the pod");
    row("RSS", &rss, "MiB");
    row("RSS of the `run` wrapper", &wrapper_rss, "MiB");
    row("CPU", &cpu, "millicores");
    under("Idle RSS", rss.median(), 8.0, "MiB");
    under("Idle CPU, against the least that Kubernetes shows", cpu.median(), 1.0, "millicores");
}

/// The scheduler's own count, since clock ticks are too coarse to show anything.
fn cpu_time(pid: u32) -> Duration {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let times = threads.map(|thread| {
        let stat = fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap();
        Duration::from_nanos(stat.split(' ').next().unwrap().parse().unwrap())
    });
    times.sum()
}
