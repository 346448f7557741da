//! containerd, driven through the CRI as a kubelet drives it.
//!
//! Field numbers are those of the CRI's `runtime/v1/api.proto`.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use outrigger_apiserver::{Exec, ExecTarget};

use super::cri::{self, Message};
use super::enclosure::Enclosure;
use super::{Spec, WORKSPACE_IMAGE, image};
use crate::{Daemon, command, run, wait_until};

/// Values of `NamespaceMode`.
const CONTAINER: u8 = 1;
const NODE: u8 = 2;

/// A running containerd with one pod, which shares the host's network so that it needs no CNI.
pub struct Containerd(Arc<Node>);

struct Node {
    // The enclosure goes first, and takes the daemon with it.
    enclosure: Enclosure,
    _daemon: Daemon,
    socket: PathBuf,
    pod: String,
}

/// A running container. Dropping it removes it.
pub struct CriContainer {
    node: Arc<Node>,
    id: String,
}

impl Containerd {
    /// The one that this test binary's tests share. It goes when the binary ends.
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Containerd> = LazyLock::new(Containerd::start);
        &SHARED
    }

    /// Starts one that lasts until it and its containers are dropped.
    pub fn start() -> Self {
        let enclosure = Enclosure::new();
        let (socket, settings) =
            (enclosure.dir().join("cri.sock"), enclosure.dir().join("config.toml"));
        fs::write(&settings, config(enclosure.dir(), &socket)).unwrap();
        let containerd = enclosure.entrance("containerd", "containerd");
        let mut daemon = Daemon::start(command(containerd).arg("--config").arg(settings));
        wait_until("containerd", || {
            assert_eq!(daemon.exited(), None, "containerd ended");
            cri::call(&socket, "RuntimeService/Version", &Message::new()).is_ok()
        });
        let mut node = Node { enclosure, _daemon: daemon, socket, pod: String::new() };
        node.load(&image::write_archive(node.enclosure.dir()), WORKSPACE_IMAGE);
        node.pod = node.call("RunPodSandbox", Message::new().with(1, node.pod_config())).text(1);
        Self(Arc::new(node))
    }

    /// Loads an archive that holds the image `name`, such as one from `podman save`.
    #[track_caller]
    pub fn load(&self, archive: &Path, name: &str) {
        self.0.load(archive, name);
    }

    /// Starts a container with process ids of its own.
    #[track_caller]
    pub fn run(&self, spec: &Spec) -> CriContainer {
        assert!(!spec.gvisor, "gVisor runs under podman");
        let node = self.0.clone();
        let request = Message::new().with(1, &node.pod).with(2, container_config(spec));
        let id = node.call("CreateContainer", request.with(3, node.pod_config())).text(1);
        let container = CriContainer { node, id };
        container.node.call("StartContainer", container.request());
        container
    }
}

impl Node {
    #[track_caller]
    fn call(&self, method: &str, request: Message) -> Message {
        cri::call(&self.socket, &format!("RuntimeService/{method}"), &request).unwrap()
    }

    #[track_caller]
    fn load(&self, archive: &Path, name: &str) {
        let mut ctr = command("ctr");
        ctr.arg("--address").arg(&self.socket).args(["--namespace", "k8s.io", "images", "import"]);
        run(ctr.arg(archive));
        let request = Message::new().with(1, Message::new().with(1, name));
        wait_until("the CRI to see the image", || {
            cri::call(&self.socket, "ImageService/ImageStatus", &request).unwrap().integer(1) > 0
        });
    }

    fn pod_config(&self) -> Message {
        let metadata = Message::new().with(1, "pod").with(2, "pod-uid").with(3, "default");
        let security = Message::new().with(1, namespaces());
        let linux = Message::new().with(1, self.enclosure.cgroup()).with(2, security);
        Message::new().with(1, metadata).with(8, linux)
    }
}

impl CriContainer {
    /// For [`ApiServer::route_exec`](outrigger_apiserver::ApiServer::route_exec).
    pub fn exec_target(&self) -> ExecTarget {
        let (socket, container) = (self.node.socket.clone(), self.request());
        ExecTarget::runtime(move |Exec { command, stdin, stdout, stderr, tty }| {
            let request = container.clone().each(2, command).number(3, *tty).number(4, *stdin);
            let request = request.number(5, *stdout).number(6, *stderr);
            Ok(cri::call(&socket, "RuntimeService/Exec", &request)?.text(1))
        })
    }

    /// Runs a command that must succeed, and returns its stdout.
    #[track_caller]
    pub fn exec(&self, command: &[&str]) -> String {
        let reply = self.node.call("ExecSync", self.request().each(2, command));
        let (stdout, code) = (reply.text(1), reply.integer(3));
        assert_eq!(code, 0, "{command:?}:\n{stdout}\n{}", reply.text(2));
        stdout
    }

    /// Kills it, with everything that runs in it.
    #[track_caller]
    pub fn kill(&self) {
        self.node.call("StopContainer", self.request());
    }

    fn request(&self) -> Message {
        Message::new().with(1, &self.id)
    }
}

impl Drop for CriContainer {
    fn drop(&mut self) {
        let _ = cri::call(&self.node.socket, "RuntimeService/RemoveContainer", &self.request());
    }
}

fn config(dir: &Path, socket: &Path) -> String {
    let [root, state, opt, cni] = ["root", "state", "opt", "cni"].map(|name| dir.join(name));
    format!(
        r#"
version = 2
root = {root:?}
state = {state:?}
grpc.address = {socket:?}

[plugins."io.containerd.internal.v1.opt"]
path = {opt:?}

[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{WORKSPACE_IMAGE}"
stream_server_address = "127.0.0.1"
restrict_oom_score_adj = true
disable_apparmor = true
disable_hugetlb_controller = true
cni.conf_dir = {cni:?}
"#
    )
}

fn namespaces() -> Message {
    Message::new().number(1, NODE).number(2, CONTAINER)
}

fn container_config(spec: &Spec) -> Message {
    let pair = |(name, value): &(String, String)| Message::new().with(1, name).with(2, value);
    let mounts = spec.mounts.iter().map(|mount| {
        Message::new().with(1, &mount.inside).with(2, &mount.host).number(3, mount.read_only)
    });
    let mut security = Message::new().with(3, namespaces());
    if let Some(id) = spec.user.map(|id| Message::new().number(1, id)) {
        security = security.with(5, &id).with(12, &id);
    }
    if spec.restricted {
        let drop_all = Message::new().with(2, "ALL");
        security = security.with(1, drop_all).number(7, true).number(11, true);
    }
    Message::new()
        .with(1, Message::new().with(1, format!("container-{:x}", fastrand::u64(..))))
        .with(2, Message::new().with(1, &spec.image))
        .each(3, &spec.command)
        .each(6, spec.env.iter().map(pair))
        .each(7, mounts)
        .each(9, spec.labels.iter().map(pair))
        .with(15, Message::new().with(2, security))
}
