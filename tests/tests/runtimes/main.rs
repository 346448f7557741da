//! The rig's container runtimes do what other tests rely on, and leave nothing behind.
#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::Path;

use outrigger_tests::containers::{Containerd, Podman, Spec, WORKSPACE_IMAGE};
use outrigger_tests::{command, procfs, run, wait_for};
use tempfile::TempDir;

const CLONE_AND_COMPILE: &str = r#"
git init -q origin
echo 'int main(void) { return __builtin_puts("built") < 0; }' > origin/main.c
git -C origin add main.c
git -C origin -c user.name=test -c user.email=test@localhost commit -qm first
git clone -q origin copy
cc copy/main.c -o program
./program
"#;

const DESCRIBE: &str = "id -u; grep CapEff /proc/self/status; touch /tmp/file 2>&1; true";
const RESTRICTED: &str =
    "1000\nCapEff:\t0000000000000000\ntouch: /tmp/file: Read-only file system\n";

#[test]
#[ignore = "needs make test-system"]
fn each_runtime_clones_and_compiles() {
    let (spec, script) =
        (Spec::workspace().toolchain().user(1000), ["sh", "-ec", CLONE_AND_COMPILE]);
    assert_eq!(Containerd::shared().run(&spec).exec(&script), "built\n");
    assert_eq!(Podman::shared().run(&spec).exec(&script), "built\n");
}

#[test]
#[ignore = "needs make test-system"]
fn a_restricted_container_has_no_privileges() {
    let (spec, script) = (Spec::workspace().restricted(), ["sh", "-c", DESCRIBE]);
    assert_eq!(Containerd::shared().run(&spec).exec(&script), RESTRICTED);
    assert_eq!(Podman::shared().run(&spec).exec(&script), RESTRICTED);
}

#[test]
#[ignore = "needs make test-system"]
fn gvisor_runs_a_container_that_writes_to_the_host() {
    for spec in [Spec::workspace(), Spec::workspace().host_network()] {
        let dir = TempDir::new().unwrap();
        let container = Podman::shared().run(&spec.gvisor().mount(&dir, "/workspace"));
        container.exec(&["sh", "-c", "dmesg > kernel"]);
        assert!(fs::read_to_string(dir.path().join("kernel")).unwrap().contains("gVisor"));
    }
}

#[test]
#[ignore = "needs make test-system"]
fn a_built_image_runs_and_the_docker_api_finds_it() {
    let (podman, context) = (Podman::shared(), TempDir::new().unwrap());
    let recipe = format!("FROM {WORKSPACE_IMAGE}\nRUN ls /sys/class/net > /networks\n");
    let file = context.path().join("Containerfile");
    fs::write(&file, recipe).unwrap();
    podman.build("localhost/built", &file, context.path());
    let spec = Spec::image("localhost/built").label("made-by", "this-test");
    let container = podman.run(&spec.command(&["sh", "-c", "cat /networks; exit 42"]));
    assert_eq!((container.wait(), container.logs().as_str()), (42, "lo\n"));
    let mut curl = command("curl");
    curl.args(["--fail", "--get", "--unix-socket", &podman.docker_host()["unix://".len()..]]);
    curl.args(["--data-urlencode", r#"filters={"label":["made-by=this-test"]}"#]);
    assert!(run(curl.arg("http://localhost/containers/json?all=1")).contains(container.id()));
}

#[test]
#[ignore = "needs make test-system"]
fn the_containers_of_a_pod_share_a_loopback_and_have_no_other_network() {
    let yaml = format!(
        "
apiVersion: v1
kind: Pod
metadata: {{name: pair}}
spec:
  containers:
    - {{name: server, image: {WORKSPACE_IMAGE}, command: [httpd, -f, -p, '127.0.0.1:8080', -h, /etc]}}
    - {{name: client, image: {WORKSPACE_IMAGE}}}
"
    );
    let pod = Podman::shared().kube_play(&yaml, &[]);
    let fetch = "timeout 60 sh -c 'until wget -qO- 127.0.0.1:8080/group; do sleep 0.05; done'";
    assert!(pod.container("client").exec(&["sh", "-c", fetch]).contains("agent"));
    assert_eq!(pod.container("client").exec(&["ls", "/sys/class/net"]), "lo\n");
}

#[test]
#[ignore = "needs make test-system"]
fn a_dropped_runtime_leaves_nothing() {
    let podman = Podman::start();
    let seconds = fastrand::u32(1 << 29..1 << 30).to_string();
    let mut stray = podman.command();
    run(stray.args(["run", "--detach", WORKSPACE_IMAGE, "sleep", &seconds]));
    let pid = wait_for("the container's process", || {
        let mut below = procfs::descendants(std::process::id()).into_iter();
        below.find(|pid| procfs::command_line(*pid) == format!("sleep {seconds}"))
    });
    let cgroups = fs::read_to_string(format!("/proc/{pid}/cgroup")).unwrap();
    let cgroup = cgroups.lines().find_map(|line| line.split_once(":/libpod")).unwrap();
    let hierarchy = cgroup.0.split_once(':').unwrap().1.trim_start_matches("name=");
    let cgroup = format!("/sys/fs/cgroup/{hierarchy}/libpod{}", cgroup.1);
    let dir = podman.program().parent().unwrap().to_owned();
    assert!(Path::new(&cgroup).exists() && dir.exists());
    drop(podman);
    assert!(!procfs::alive(pid) && !Path::new(&cgroup).exists() && !dir.exists());
}
