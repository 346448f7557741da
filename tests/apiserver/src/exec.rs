//! `pods/exec`: the handshake, and the test's hold on where commands run and how links fail.

mod link;
mod local;
mod runtime;
mod spdy;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use axum::response::Response;
use http::request::Parts;
use hyper::upgrade::OnUpgrade;
use serde_json::Value;
use tokio::sync::watch;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use self::link::{Link, Order};
use crate::cluster::Cluster;
use crate::fields::{items, text, uid};
use crate::kinds::PODS;
use crate::refusal::{Refusal, Result};
use crate::store::Key;
use crate::{ApiServer, Request};

/// A WebSocket subprotocol of exec.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// It cannot end stdin. Clusters before 1.30 have only this.
    V4,
    /// It can end stdin.
    V5,
}

impl Protocol {
    fn name(self) -> &'static str {
        match self {
            Self::V4 => "v4.channel.k8s.io",
            Self::V5 => "v5.channel.k8s.io",
        }
    }
}

/// A bad end to a link. As in a cluster, the command loses its streams and runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The connection is dropped.
    Cut,
    /// The WebSocket is closed in good order, with no status.
    NoStatus,
    /// The output stops short and the status says `Success`.
    FalseSuccess,
}

/// What a client asked to run.
#[derive(Clone, Debug)]
pub struct Exec {
    /// The program and its arguments.
    pub command: Vec<String>,
    /// Whether stdin is attached.
    pub stdin: bool,
    /// Whether stdout is attached.
    pub stdout: bool,
    /// Whether stderr is attached. It never is with a terminal.
    pub stderr: bool,
    /// Whether it runs on a terminal.
    pub tty: bool,
}

type Locate = dyn Fn(&Exec) -> std::result::Result<String, String> + Send + Sync;

/// Where a container's commands run.
#[derive(Clone)]
pub struct ExecTarget(Place);

#[derive(Clone)]
enum Place {
    Local(local::Host),
    Runtime(Arc<Locate>),
}

impl ExecTarget {
    /// On this machine, in `dir`, with only `PATH` in the environment.
    pub fn local(dir: impl Into<PathBuf>) -> Self {
        let env = std::env::var_os("PATH").map(|path| ("PATH".into(), path)).into_iter().collect();
        Self(Place::Local(local::Host { dir: dir.into(), env, prefix: Vec::new() }))
    }

    /// Hands each command to another, such as `podman exec -i NAME`.
    #[track_caller]
    pub fn through(mut self, prefix: &[&str]) -> Self {
        let Place::Local(host) = &mut self.0 else { panic!("a container runs its own commands") };
        host.prefix = prefix.iter().map(ToString::to_string).collect();
        self
    }

    /// Adds to the environment of a local target.
    #[track_caller]
    pub fn env(mut self, name: &str, value: impl Into<OsString>) -> Self {
        let Place::Local(host) = &mut self.0 else { panic!("a container has its own environment") };
        host.env.push((name.into(), value.into()));
        self
    }

    /// In a real container. `locate` makes the CRI's `Exec` call and gives its URL; it may block.
    pub fn runtime(
        locate: impl Fn(&Exec) -> std::result::Result<String, String> + Send + Sync + 'static,
    ) -> Self {
        Self(Place::Runtime(Arc::new(locate)))
    }
}

#[derive(Default)]
pub(crate) struct Execs {
    targets: BTreeMap<(Key, String), ExecTarget>,
    withheld: Vec<Protocol>,
    links: Vec<watch::Sender<Order>>,
    /// How the next link ends, and after how many bytes of output.
    spoil_next: Option<(usize, Ending)>,
    commands: local::Commands,
}

impl Execs {
    pub fn end_commands(self) {
        self.commands.end();
    }
}

impl ApiServer {
    /// Says where the commands for a container of a pod run. It holds for later pods of that name.
    pub fn route_exec(&self, pod: &str, container: &str, target: ExecTarget) {
        let key = (self.key("pods", pod), container.to_owned());
        self.cluster.state().execs.targets.insert(key, target);
    }

    /// Offers only these protocols. At first it offers both.
    pub fn offer(&self, protocols: &[Protocol]) {
        let all = [Protocol::V4, Protocol::V5].into_iter();
        self.cluster.state().execs.withheld = all.filter(|it| !protocols.contains(it)).collect();
    }

    /// How many exec links are open.
    pub fn open_execs(&self) -> usize {
        self.cluster.state().execs.links.iter().filter(|link| !link.is_closed()).count()
    }

    /// Drops the connection of every open link. Removing a pod does that to its own links.
    pub fn cut_execs(&self) {
        self.end_execs(Ending::Cut);
    }

    /// Ends every open link.
    pub fn end_execs(&self, ending: Ending) {
        self.order(Order::End(ending));
    }

    /// Makes the open links carry nothing either way, not even a pong or a close. New ones work.
    pub fn freeze_execs(&self) {
        self.order(Order::Freeze);
    }

    /// Lets frozen links go on.
    pub fn thaw_execs(&self) {
        self.order(Order::Run);
    }

    /// Ends the next link after `bytes` of stdout and stderr, or else in place of its status.
    pub fn spoil_next_exec(&self, bytes: usize, ending: Ending) {
        self.cluster.state().execs.spoil_next = Some((bytes, ending));
    }

    fn order(&self, order: Order) {
        for link in &self.cluster.state().execs.links {
            if !matches!(*link.borrow(), Order::End(_)) {
                link.send_replace(order);
            }
        }
    }
}

/// Answers the handshake of an authorised exec and starts its link.
pub(crate) async fn accept(
    cluster: &Arc<Cluster>,
    request: &Request,
    mut head: Parts,
) -> Result<Response> {
    let key = Key::new(PODS, &request.namespace, &request.name);
    let pod = cluster.state().store.get(&key)?;
    let container = choose_container(&pod, request.param("container"))?;
    let exec = parse(request)?;
    let upgrade = head.extensions.remove::<OnUpgrade>();
    let (Some(upgrade), Some(nonce)) = (upgrade, head.headers.get("sec-websocket-key")) else {
        return Err(Refusal::new(400, "Upgrade request required"));
    };
    let protocol = choose_protocol(&head, &cluster.state().execs.withheld)?;
    let target = cluster.state().execs.targets.get(&(key.clone(), container.clone())).cloned();
    let unreachable = |why| Refusal::new(500, format!("unable to upgrade connection: {why}"));
    let far_end = match target.map(|target| target.0) {
        None => return Err(unreachable(format!("container not found ({container:?})"))),
        Some(Place::Local(host)) => host.start(&exec, cluster.state().execs.commands.clone()),
        Some(Place::Runtime(locate)) => runtime::start(locate, &exec, protocol)
            .await
            .map_err(|it| unreachable(it.to_string()))?,
    };
    let (order, orders) = watch::channel(Order::Run);
    let execs = &mut cluster.state().execs;
    execs.links.retain(|link| !link.is_closed());
    execs.links.push(order);
    let link = Link { exec, protocol, far_end, orders, spoil: execs.spoil_next.take() };
    let removed = removal(cluster.clone(), key, uid(&pod).to_owned());
    tokio::spawn(async {
        tokio::select! {
            () = link.run(upgrade) => {}
            () = removed => {}
        }
    });
    let response = Response::builder()
        .status(101)
        .header("connection", "Upgrade")
        .header("upgrade", "websocket")
        .header("sec-websocket-accept", derive_accept_key(nonce.as_bytes()))
        .header("sec-websocket-protocol", protocol.name());
    Ok(response.body(Default::default()).unwrap())
}

fn parse(request: &Request) -> Result<Exec> {
    let command: Vec<_> = request.params("command").into_iter().map(String::from).collect();
    let [stdin, stdout, stderr, tty] =
        ["stdin", "stdout", "stderr", "tty"].map(|name| request.flag(name));
    if command.is_empty() {
        Err(Refusal::new(400, "you must specify at least one command for the container"))
    } else if !(stdin || stdout || stderr) {
        Err(Refusal::new(400, "you must specify at least 1 of stdin, stdout, stderr"))
    } else {
        Ok(Exec { command, stdin, stdout, stderr: stderr && !tty, tty })
    }
}

fn choose_container(pod: &Value, asked: &str) -> Result<String> {
    let name = crate::fields::name(pod);
    let names: Vec<_> =
        items(&pod["spec"]["containers"]).iter().map(|it| text(&it["name"])).collect();
    let problem = match (asked, &names[..]) {
        _ if !pod["spec"]["nodeName"].is_string() => {
            format!("pod {name} does not have a host assigned")
        }
        ("", [only]) => return Ok((*only).to_owned()),
        ("", _) => format!("a container name must be specified for pod {name}"),
        _ if names.contains(&asked) => return Ok(asked.to_owned()),
        _ => format!("container {asked} is not valid for pod {name}"),
    };
    Err(Refusal::new(400, problem))
}

fn choose_protocol(head: &Parts, withheld: &[Protocol]) -> Result<Protocol> {
    let headers = head.headers.get_all("sec-websocket-protocol").iter();
    let mut asked = headers.filter_map(|it| it.to_str().ok()).flat_map(|it| it.split(','));
    let offered = [Protocol::V4, Protocol::V5].into_iter().filter(|it| !withheld.contains(it));
    let chosen = asked.find_map(|name| offered.clone().find(|it| it.name() == name.trim()));
    chosen.ok_or_else(|| Refusal::new(403, "the requested protocols are not supported"))
}

/// Resolves when the pod is gone, or another has taken its name.
async fn removal(cluster: Arc<Cluster>, key: Key, id: String) {
    let mut written = cluster.written.subscribe();
    while cluster.state().store.get(&key).is_ok_and(|pod| uid(&pod) == id) {
        let _ = written.changed().await;
    }
}
