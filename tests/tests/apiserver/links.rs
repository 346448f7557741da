//! Exec links frame by frame: what kubectl does not show.

use std::net::TcpStream;
use std::sync::Arc;

use outrigger_apiserver::{ApiServer, Ending, ExecTarget, Protocol, ready_pod};
use outrigger_tests::{PATIENCE, wait_until};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::Value;
use tempfile::TempDir;
use tokio_tungstenite::tungstenite::{self, ClientRequestBuilder, Error, Message, WebSocket};

/// A client that asks for v5, then v4.
pub struct Link {
    socket: WebSocket<StreamOwned<ClientConnection, TcpStream>>,
    pub protocol: String,
}

/// Everything up to the end of a link.
#[derive(Debug, Default, PartialEq)]
pub struct Rest {
    pub output: String,
    pub status: Option<String>,
    pub closed_in_order: bool,
}

impl Rest {
    pub fn new(output: &str, status: Option<&str>, closed_in_order: bool) -> Self {
        Self { output: output.to_owned(), status: status.map(String::from), closed_in_order }
    }
}

impl Link {
    pub fn open(api: &ApiServer, script: &str, tty: bool) -> Self {
        let addr = api.url().replace("https://", "");
        let script: String = script.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let url = format!(
            "wss://{addr}/api/v1/namespaces/agents/pods/workspace/exec\
             ?stdin=true&stdout=true&tty={tty}&command=sh&command=-c&command={script}"
        );
        let request = ClientRequestBuilder::new(url.parse().unwrap())
            .with_header("authorization", format!("Bearer {}", api.admin().token()))
            .with_sub_protocol("v5.channel.k8s.io")
            .with_sub_protocol("v4.channel.k8s.io");
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(api.ca_pem().as_bytes()).unwrap()).unwrap();
        let config =
            ClientConfig::builder_with_provider(CryptoProvider::get_default().unwrap().clone());
        let config = config.with_safe_default_protocol_versions().unwrap();
        let config = Arc::new(config.with_root_certificates(roots).with_no_client_auth());
        let tls = ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
        let tcp = TcpStream::connect(addr).unwrap();
        tcp.set_read_timeout(Some(PATIENCE)).unwrap();
        let (socket, reply) = tungstenite::client(request, StreamOwned::new(tls, tcp)).unwrap();
        let protocol = reply.headers()["sec-websocket-protocol"].to_str().unwrap().to_owned();
        let mut link = Self { socket, protocol };
        assert_eq!(link.next(), b"\x01", "the opening message");
        link
    }

    pub fn send(&mut self, message: &[u8]) {
        self.socket.send(Message::binary(message.to_vec())).unwrap();
    }

    pub fn next(&mut self) -> Vec<u8> {
        self.socket.read().unwrap().into_data().into()
    }

    pub fn rest(mut self) -> Rest {
        let mut rest = Rest::default();
        loop {
            match self.socket.read() {
                Ok(Message::Binary(message)) if message[0] == 3 => {
                    let status: Value = serde_json::from_slice(&message[1..]).unwrap();
                    rest.status = status["status"].as_str().map(String::from);
                }
                Ok(Message::Binary(data)) => rest.output += &String::from_utf8_lossy(&data[1..]),
                Ok(other) => return Rest { closed_in_order: other.is_close(), ..rest },
                Err(Error::Io(error)) if error.kind() == std::io::ErrorKind::WouldBlock => {
                    panic!("the link did not end: {rest:?}")
                }
                Err(_) => return rest,
            }
        }
    }
}

fn workspace() -> (ApiServer, TempDir) {
    let (api, dir) = (ApiServer::start(), TempDir::new().unwrap());
    api.create(ready_pod("workspace", &[], &["main"]));
    api.route_exec("workspace", "main", ExecTarget::local(dir.path()));
    (api, dir)
}

/// Checks both protocols, with and without a terminal, on the pod `workspace`.
pub fn both_protocols_work(api: &ApiServer) {
    for (protocol, name, read) in [(Protocol::V4, "v4", "late"), (Protocol::V5, "v5", "")] {
        api.offer(&[protocol]);
        let mut link = Link::open(api, "read line; printf %s $line.", false);
        assert_eq!(link.protocol, format!("{name}.channel.k8s.io"));
        // Only v5 can end stdin.
        link.send(&[255, 0]);
        if protocol == Protocol::V4 {
            link.send(b"\0late\n");
        }
        assert_eq!(link.rest(), Rest::new(&format!("{read}."), Some("Success"), true));

        let script = "until [ \"$(stty size 2>&-)\" = '30 100' ]; do sleep 0.01; done; echo sized";
        let mut link = Link::open(api, script, true);
        link.send(b"\x04{\"Width\":100,\"Height\":30}");
        assert_eq!(link.rest(), Rest::new("sized\r\n", Some("Success"), true));
    }
}

#[test]
fn links_end_badly_on_request() {
    let (api, _dir) = workspace();
    for (ending, status, in_order) in [
        (Ending::Cut, None, false),
        (Ending::NoStatus, None, true),
        (Ending::FalseSuccess, Some("Success"), true),
    ] {
        api.spoil_next_exec(4, ending);
        let link = Link::open(&api, "echo 123456789; exit 1", false);
        assert_eq!(link.rest(), Rest::new("1234", status, in_order), "{ending:?}");
        let link = Link::open(&api, "cat; exit 1", false);
        api.end_execs(ending);
        assert_eq!(link.rest(), Rest::new("", status, in_order), "{ending:?}");
    }
}

#[test]
fn a_frozen_link_carries_nothing_until_it_thaws() {
    let (api, dir) = workspace();
    let mut frozen = Link::open(&api, "read line; : > heard; echo $line", false);
    api.freeze_execs();
    frozen.send(b"\0hello\n");
    let other = Link::open(&api, "echo other", false);
    assert_eq!(other.rest(), Rest::new("other\n", Some("Success"), true));
    assert!(!dir.path().join("heard").exists());
    api.thaw_execs();
    assert_eq!(frozen.rest(), Rest::new("hello\n", Some("Success"), true));
}

#[test]
fn removing_the_pod_cuts_its_links() {
    let (api, _dir) = workspace();
    let link = Link::open(&api, "cat", false);
    assert_eq!(api.open_execs(), 1);
    api.remove("pods", "workspace");
    assert_eq!(link.rest(), Rest::new("", None, false));
    wait_until("no open link", || api.open_execs() == 0);
}

#[test]
fn stopping_the_server_ends_its_commands() {
    let (api, _dir) = workspace();
    let message = Link::open(&api, "echo $$; exec sleep 600", false).next();
    let pid = String::from_utf8_lossy(&message[1..]).trim().parse().unwrap();
    assert!(outrigger_tests::procfs::alive(pid));
    drop(api);
    wait_until("the command to end", || !outrigger_tests::procfs::alive(pid));
}
