//! curl, git, pip and urllib fetch from nginx, through both listeners and each real upstream.

use std::fs;
use std::process::Command;

use outrigger_tests::peers::{self, Peer, Scratch};
use outrigger_tests::{command, fixture, free_port, run, tool, wait_for, wait_for_port};

use crate::certificate::Certificate;
use crate::rig::{Listener, Proxy};
use crate::wire::closed_port;

const USERNAME: &str = "user-agent7-country-us";
const PASSWORD: &str = "p@ss:w/rd #%41+é";
const TEXT: &str = "from the origin\n";
const WHEEL: &str = "sample-1.0-py3-none-any.whl";

/// nginx with a file, a git repository and a package index, over HTTP and TLS.
struct Site {
    root: Scratch,
    certificate: Certificate,
    nginx: Peer,
    tls_port: u16,
}

impl Site {
    fn start() -> Self {
        let (root, tls_port) = (Scratch::new(), free_port());
        root.write("file.txt", TEXT);
        let git = |args: &str| run(git().current_dir(root.path("")).args(args.split(' ')));
        git("init -q");
        git("add file.txt");
        git("-c user.name=test -c user.email=test@localhost commit -qm first");
        git("update-server-info");
        run(python().arg("index").arg(root.path("simple/sample")));
        let certificate = Certificate::for_names(&["127.0.0.1", "*.site.localhost"]);
        let Certificate { chain, key, .. } = &certificate;
        let tls = format!(
            "listen 127.0.0.1:{tls_port} ssl; ssl_certificate {chain}; ssl_certificate_key {key};
             if ($http_proxy_authorization) {{ return 500; }}"
        );
        Self { nginx: peers::nginx(&root, &tls), root, certificate, tls_port }
    }

    fn fetch_in_every_way(&self, upstream: &[(&str, &str)]) {
        let login = [("CLIENT_USERNAME", "agent"), ("CLIENT_PASSWORD", "let-me-in")];
        let proxy = Proxy::start(&[upstream, &login, &[("ALLOW_HOSTS", "127.0.0.1")]].concat());
        let ports = [("http", self.nginx.addr.port()), ("https", self.tls_port)];
        for (protocol, scheme, addr) in
            [("http", "http", proxy.http), ("socks5", "socks5h", proxy.socks)]
        {
            let via = format!("{scheme}://agent:let-me-in@{addr}");
            for (scheme, port) in ports {
                for fetch in [Self::curl, Self::git, Self::pip, Self::urllib] {
                    let before = proxy.daemon.audit().len();
                    fetch(self, &via, &format!("{scheme}://127.0.0.1:{port}"));
                    wait_for("proof that the client used the proxy", || {
                        proxy.daemon.audit().into_iter().skip(before).find(|record| {
                            record["protocol"] == protocol
                                && record["port"] == port
                                && record["bytes_received"] != 0
                        })
                    });
                    wait_for("the client's last record", || {
                        proxy.metric("connections").filter(|open| *open == 0)
                    });
                }
            }
        }
        assert!(!(proxy.daemon.stdout() + &proxy.daemon.stderr()).contains("p@ss"));
    }

    fn curl(&self, via: &str, site: &str) {
        assert_eq!(run(self.curl_command(via).arg(format!("{site}/file.txt"))), TEXT);
    }

    fn curl_command(&self, via: &str) -> Command {
        let mut curl = command("curl");
        curl.args(["-q", "-sS", "--fail", "-x", via, "--cacert", &self.certificate.authority]);
        curl
    }

    fn git(&self, via: &str, site: &str) {
        let clone = Scratch::new();
        run(git()
            .envs([("all_proxy", via), ("GIT_SSL_CAINFO", &self.certificate.authority)])
            .args(["clone", "-q", &format!("{site}/.git"), &clone.path("")]));
        assert_eq!(fs::read_to_string(clone.path("file.txt")).unwrap(), TEXT);
    }

    fn pip(&self, via: &str, site: &str) {
        let into = Scratch::new();
        run(command(tool("system-egress", "pip"))
            .envs([("http_proxy", via), ("https_proxy", via), ("PIP_CONFIG_FILE", "/dev/null")])
            .args(["download", "--no-cache-dir", "--disable-pip-version-check", "--retries=0"])
            .args(["--cert", &self.certificate.authority, "--dest", &into.path("")])
            .args(["--index-url", &format!("{site}/simple"), "sample"]));
        let served = fs::read(self.root.path(&format!("simple/sample/{WHEEL}"))).unwrap();
        assert_eq!(fs::read(into.path(WHEEL)).unwrap(), served);
    }

    fn urllib(&self, via: &str, site: &str) {
        let mut python = python();
        python.env("SSL_CERT_FILE", &self.certificate.authority);
        assert_eq!(run(python.args(["fetch", via, &format!("{site}/file.txt")])), TEXT);
    }
}

fn git() -> Command {
    let mut git = command("git");
    git.envs([("GIT_CONFIG_GLOBAL", "/dev/null"), ("GIT_CONFIG_NOSYSTEM", "1")]);
    git
}

fn python() -> Command {
    let mut python = command(tool("system-egress", "python"));
    python.arg(fixture("egress_proxy/site_tool.py"));
    python
}

/// A squid that demands the login. `more` is more of its configuration.
fn squid(dir: &Scratch, more: &str) -> Peer {
    let hash = run(command("openssl").args(["passwd", "-apr1", PASSWORD]));
    let users = dir.write("users", format!("{USERNAME}:{hash}"));
    peers::squid(&format!(
        "auth_param basic program /usr/lib/squid/basic_ncsa_auth {users}
         acl known proxy_auth REQUIRED
         http_access deny !known
         {more}"
    ))
}

fn upstream<'a>(scheme: &'a str, port: &'a str, password: &'a str) -> Vec<(&'a str, &'a str)> {
    vec![
        ("UPSTREAM_PROTOCOL", if scheme == "socks5" { "socks5" } else { "http" }),
        ("UPSTREAM_PROXY_SCHEME", scheme),
        ("UPSTREAM_HOST", "127.0.0.1"),
        ("UPSTREAM_PORT", port),
        ("UPSTREAM_USERNAME", USERNAME),
        ("UPSTREAM_PASSWORD", password),
    ]
}

/// Shows that the upstream does check, so that the fetches through it prove the login.
fn assert_wrong_login_fails(settings: &[(&str, &str)], site: &Site) {
    let proxy = Proxy::start(&[settings, &[("UPSTREAM_PASSWORD", "wrong")]].concat());
    for mut client in [proxy.get(site.nginx.addr), proxy.ask(Listener::Http, site.nginx.addr)] {
        client.expect_failure(502, "proxy_configuration_error", "refused the login");
    }
}

#[test]
#[ignore = "needs make test-system"]
fn directly() {
    Site::start().fetch_in_every_way(&[]);
}

#[test]
#[ignore = "needs make test-system"]
fn through_squid() {
    let (site, dir) = (Site::start(), Scratch::new());
    let squid = squid(&dir, "");
    let port = squid.addr.port().to_string();
    let settings = upstream("http", &port, PASSWORD);
    site.fetch_in_every_way(&settings);
    assert_wrong_login_fails(&settings, &site);

    // squid's error page quotes the request that it got.
    let (closed, _held) = closed_port();
    let proxy = Proxy::start(&settings);
    let answer = proxy.get(closed).expect_failure(502, "destination_unavailable", "status 503");
    assert!(!answer.contains("Basic"), "{answer}");
}

#[test]
#[ignore = "needs make test-system"]
fn through_squid_over_tls() {
    let (site, dir, port) = (Site::start(), Scratch::new(), free_port());
    let Certificate { authority, chain, key, .. } = &site.certificate;
    let _squid =
        squid(&dir, &format!("https_port 127.0.0.1:{port} tls-cert={chain} tls-key={key}"));
    let port = wait_for_port(port).port().to_string();
    let mut settings = upstream("https", &port, PASSWORD);
    settings.push(("UPSTREAM_CA_FILE", authority));
    site.fetch_in_every_way(&settings);
    assert_wrong_login_fails(&settings, &site);
}

#[test]
#[ignore = "needs make test-system"]
fn through_microsocks() {
    let site = Site::start();
    let microsocks = Peer::start(|_, port| {
        let mut microsocks = command("microsocks");
        microsocks.args([
            "-i",
            "127.0.0.1",
            "-p",
            &port.to_string(),
            "-u",
            USERNAME,
            "-P",
            PASSWORD,
        ]);
        microsocks
    });
    let port = microsocks.addr.port().to_string();
    let settings = upstream("socks5", &port, PASSWORD);
    site.fetch_in_every_way(&settings);
    assert_wrong_login_fails(&settings, &site);
}

#[test]
#[ignore = "needs make test-system"]
fn curl_s_server_name_is_judged() {
    let site = Site::start();
    let proxy = Proxy::start(&[("ALLOW_HOSTS", "good.site.localhost")]);
    let fetch = |name: &str| {
        let mut curl = site.curl_command(&format!("http://{}", proxy.http));
        curl.arg("--connect-to").arg(format!("::good.site.localhost:{}", site.tls_port));
        curl.arg(format!("https://{name}.site.localhost/file.txt")).output().unwrap().stdout
    };
    assert_eq!(fetch("good"), TEXT.as_bytes());
    assert_eq!(fetch("other"), b"");
    let refused = proxy.daemon.wait_for_audit(|record| record["rule"] == "server_name");
    assert_eq!(refused["server_name"], "other.site.localhost");
}
