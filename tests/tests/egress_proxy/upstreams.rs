//! Chaining, against upstreams that the test plays.

use std::io::Read;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use outrigger_tests::peers::Scratch;
use outrigger_tests::wait_until;

use crate::certificate::Certificate;
use crate::rig::{LISTENERS, Listener, OK, Proxy, get, replace};
use crate::wire::{Server, Wire, closed_port, socks_request};

const PASSWORD: &str = "hunter2 @:/%41\"é\r\nX: y";
const ESTABLISHED: &str = "HTTP/1.1 200 OK\r\n\r\n";

struct Chain {
    proxy: Proxy,
    upstream: Server,
    /// Named in requests, and reached only by a proxy that goes round its upstream.
    origin: Server,
}

impl Chain {
    fn start(scheme: &str, more: &[(&str, &str)]) -> Self {
        let upstream = Server::start();
        let url = format!("{scheme}://{}", upstream.addr);
        let settings =
            [("UPSTREAM_URL", &*url), ("UPSTREAM_USERNAME", "me"), ("UPSTREAM_PASSWORD", PASSWORD)];
        Self { proxy: Proxy::start(&[&settings, more].concat()), upstream, origin: Server::start() }
    }

    /// A client that wants a tunnel, and the upstream's end of what the proxy opens for it.
    fn ask(&self, listener: Listener) -> (Wire, Wire) {
        (self.proxy.ask(listener, self.origin.named("a")), self.upstream.accept())
    }

    fn socks_handshake(&self, far: &mut Wire) {
        far.expect([5, 2, 0, 2]).send([5, 2]);
        far.expect([1, 2, b'm', b'e', PASSWORD.len() as u8]).expect(PASSWORD).send([1, 0]);
        far.expect(socks_request(&self.origin.named("a")));
    }

    #[track_caller]
    fn assert_nothing_leaked(mut self) {
        self.proxy.daemon.stop();
        self.origin.assert_untouched();
        let output = self.proxy.daemon.stdout() + &self.proxy.daemon.stderr();
        assert!(!output.contains("hunter2") && !output.contains("bWU6"), "{output}");
    }
}

fn authorization(password: &str) -> String {
    format!("Proxy-Authorization: Basic {}\r\n", BASE64_STANDARD.encode(format!("me:{password}")))
}

#[test]
fn early_bytes_cross_an_http_upstream_in_both_directions() {
    let chain = Chain::start("http", &[]);
    let (target, login) = (chain.origin.named("a"), authorization(PASSWORD));
    for listener in LISTENERS {
        let mut client = chain.proxy.ask_with(listener, target.to_uppercase(), b"early");
        let mut far = chain.upstream.accept();
        assert_eq!(
            far.head(),
            format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{login}\r\n")
        );
        far.send("HTTP/1.0 200 OK\r\nConnection: close\r\nContent-Length: 3\r\n\r\nbanner");
        listener.expect_open(&mut client);
        client.expect("banner").send(" and late").half_close();
        assert_eq!(far.rest(), b"early and late");
    }
    chain.assert_nothing_leaked();
}

#[test]
fn early_bytes_cross_a_socks_upstream_in_both_directions() {
    let chain = Chain::start("socks5", &[]);
    for listener in LISTENERS {
        let (mut client, mut far) = chain.ask(listener);
        client.send("early");
        chain.socks_handshake(&mut far);
        far.send(b"\x05\0\0\x03\x04name\0\x01banner").expect("early");
        listener.expect_open(&mut client);
        client.expect("banner");
    }
    chain.assert_nothing_leaked();
}

#[test]
fn plain_requests_to_an_http_upstream_keep_their_url_and_each_carry_the_login() {
    let chain = Chain::start("http", &[("ALLOW_CIDRS", "127.0.0.1,::1")]);
    let (v6, login) = (Server::on("[::1]:0"), authorization(PASSWORD));
    let mut client = chain.proxy.send(get(v6.addr) + &get(chain.origin.addr));
    let mut far = chain.upstream.accept();
    for at in [v6.addr, chain.origin.addr] {
        assert_eq!(far.head(), format!("GET http://{at}/ HTTP/1.1\r\nHost: {at}\r\n{login}\r\n"));
        far.send(format!("HTTP/1.1 404 None\r\n{login}Content-Length: 0\r\n\r\n"));
        client.expect("HTTP/1.1 404 None\r\nContent-Length: 0\r\nConnection: keep-alive\r\n\r\n");
    }
    let _client = chain.proxy.ask(Listener::Socks, v6.addr);
    assert!(chain.upstream.accept().head().starts_with(&format!("CONNECT {} ", v6.addr)));
}

#[test]
fn requests_inside_a_tunnel_carry_no_login() {
    let chain = Chain::start("socks5", &[]);
    let _client = chain.proxy.get(chain.origin.named("a"));
    let mut far = chain.upstream.accept();
    chain.socks_handshake(&mut far);
    let head = far.send([5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).head();
    assert_eq!(head, format!("GET / HTTP/1.1\r\nHost: {}\r\n\r\n", chain.origin.named("a")));

    let chain = Chain::start("http", &[]);
    let (at, fields) = (chain.origin.addr, "Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n");
    let _client = chain.proxy.send(format!("GET http://{at}/ HTTP/1.1\r\n{fields}"));
    let mut far = chain.upstream.accept();
    assert!(far.head().starts_with("CONNECT "));
    assert_eq!(far.send(ESTABLISHED).head(), format!("GET / HTTP/1.1\r\nHost: {at}\r\n{fields}"));
}

#[test]
fn an_http_upstream_s_failures_are_translated_and_never_quoted() {
    let chain = Chain::start("http", &[]);
    let page = |status| format!("HTTP/1.1 {status} hunter2\r\nX-Squid-Error: E\r\n\r\nhunter2");
    let cases = [
        (page(407), 502, "proxy_configuration_error", "refused the login", 1),
        (page(403), 502, "http_request_denied", "status 403", 2),
        (page(503), 502, "destination_unavailable", "status 503", 4),
        (page(504), 504, "connection_timeout", "status 504", 6),
        (page(525), 502, "destination_unavailable", "status 525", 1),
        ("HTTP/1.1 200 OK\r\n".into(), 502, "http_response_incomplete", "closed", 1),
        ("hunter2\r\n\r\n".into(), 502, "http_protocol_error", "not HTTP", 1),
    ];
    for (answer, status, error, reason, reply) in cases {
        let answered = |client: Wire| {
            let mut far = chain.upstream.accept();
            far.head();
            far.send(&answer);
            client
        };
        let at = chain.origin.addr;
        let tunnel = answered(chain.proxy.ask(Listener::Http, at));
        for mut client in [tunnel, answered(chain.proxy.get(at))] {
            assert!(!client.expect_failure(status, error, reason).contains("hunter2"));
        }
        answered(chain.proxy.ask(Listener::Socks, at)).expect_reply(reply);
    }
    chain.proxy.daemon.wait_for_log("refused the login");
    chain.assert_nothing_leaked();
}

#[test]
fn a_socks_upstream_s_failures_are_translated() {
    let chain = Chain::start("socks5", &[]);
    let cases = [
        (2, 502, "http_request_denied", "not allowed"),
        (4, 502, "destination_unavailable", "host unreachable"),
        (5, 502, "connection_refused", "connection refused"),
        (6, 504, "connection_timeout", "timed out"),
    ];
    for (code, status, error, reason) in cases {
        let [mut http, mut socks] = LISTENERS.map(|listener| {
            let (client, mut far) = chain.ask(listener);
            chain.socks_handshake(&mut far);
            far.send([5, code]);
            client
        });
        http.expect_failure(status, error, reason);
        socks.expect_reply(code);
    }
    for refusal in [&[5, 0xff][..], &[5, 2, 1, 1]] {
        let (mut client, mut far) = chain.ask(Listener::Http);
        far.send(refusal);
        client.expect_failure(502, "proxy_configuration_error", "refused the login");
    }
    chain.assert_nothing_leaked();
}

#[test]
fn a_silent_upstream_is_a_504() {
    let chain = Chain::start("http", &[("CONNECT_TIMEOUT_SECONDS", "0.2")]);
    let at = chain.origin.addr;
    chain.proxy.ask(Listener::Http, at).expect_failure(504, "connection_timeout", "CONNECT_TIME");
    chain.proxy.ask(Listener::Socks, at).expect_reply(6);
    chain.assert_nothing_leaked();
}

#[test]
fn a_dead_upstream_is_never_gone_round() {
    let (origin, (closed, _held)) = (Server::start(), closed_port());
    for scheme in ["http", "https", "socks5"] {
        let proxy = Proxy::start(&[("UPSTREAM_URL", &format!("{scheme}://{closed}"))]);
        for mut client in [proxy.ask(Listener::Http, origin.addr), proxy.get(origin.addr)] {
            client.expect_failure(502, "connection_refused", "connecting to the upstream proxy");
        }
        proxy.ask(Listener::Socks, origin.addr).expect_reply(1);
    }
    origin.assert_untouched();
}

#[test]
fn tls_to_the_upstream_carries_tunnels_and_their_half_close() {
    let certificate = Certificate::for_names(&["127.0.0.1"]);
    let chain = Chain::start("https", &[("UPSTREAM_CA_FILE", &certificate.authority)]);
    let bulk = crate::wire::noise(8 << 20);
    for listener in LISTENERS {
        let (mut client, far) = chain.ask(listener);
        let mut far = certificate.serve(far);
        assert!(far.head().contains(&authorization(PASSWORD)));
        far.send(ESTABLISHED);
        listener.expect_open(&mut client);
        std::thread::scope(|scope| {
            scope.spawn(|| client.send(&bulk).half_close());
            assert!(far.rest() == bulk);
        });
        far.send("answer");
        drop(far);
        assert_eq!(client.rest(), b"answer");
    }
}

#[test]
fn an_upstream_with_a_bad_certificate_is_sent_nothing() {
    let [right, misnamed] =
        ["127.0.0.1", "b.localhost"].map(|name| Certificate::for_names(&[name]));
    let cases = [(&right, ""), (&right, &*misnamed.authority), (&misnamed, &*misnamed.authority)];
    for (served, trusted) in cases {
        let chain = Chain::start("https", &[("UPSTREAM_CA_FILE", trusted)]);
        let (mut client, far) = chain.ask(Listener::Http);
        assert!(served.serve(far).0.read(&mut [0]).is_err());
        client.expect_failure(502, "tls_certificate_error", "UPSTREAM_CA_FILE");
        drop(client);
        chain.assert_nothing_leaked();
    }
}

#[test]
fn the_login_rotates_through_its_file() {
    let (upstream, origin, dir) = (Server::start(), Server::start(), Scratch::new());
    let bare = format!("http://{}", upstream.addr);
    let in_url = |password| format!("http://me:{password}@{}\n", upstream.addr);
    let (password_file, url_file) =
        (dir.write("password", "old\n"), dir.write("url", in_url("old")));
    let parts = [
        ("UPSTREAM_URL", &*bare),
        ("UPSTREAM_USERNAME", "me"),
        ("UPSTREAM_PASSWORD_FILE", &password_file),
    ];
    let cases = [
        (&parts[..], &password_file, "n@w\r\n".to_owned()),
        (&[("UPSTREAM_URL_FILE", &*url_file)], &url_file, in_url("n%40w")),
    ];
    for (settings, file, rotated) in cases {
        let proxy = Proxy::start(settings);
        let (mut client, mut far) = (proxy.get(origin.addr), upstream.accept());
        assert!(far.head().contains(&authorization("old")));
        replace(file.as_ref(), rotated);
        wait_until("the new login, on the same connection", || {
            far.send(OK);
            client.expect_status(200).expect("ok").send(get(origin.addr));
            far.head().contains(&authorization("n@w"))
        });
        far.send(OK);
        client.expect_status(200);
    }
}
