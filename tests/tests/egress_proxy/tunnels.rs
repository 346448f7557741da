//! Tunnels carry exactly what was sent, and end as their ends did.

use std::io::Write;
use std::thread;

use outrigger_tests::{binary, command, fixture, run};
use serde_json::json;

use crate::rig::{LISTENERS, Listener, Proxy, assert_fields};
use crate::wire::{Server, Wire, closed_port, noise, socks_request};

/// Sends bulk both ways at once, and then end-of-file.
fn assert_bulk_is_exact((client, origin): (Wire, Wire)) {
    let bytes = noise(24 << 20);
    thread::scope(|scope| {
        for mut end in [client, origin] {
            let (mut writer, bytes) = (Wire(end.0.try_clone().unwrap()), &bytes);
            scope.spawn(move || writer.send(bytes).half_close());
            scope.spawn(move || assert!(end.rest() == *bytes, "the bytes differ"));
        }
    });
}

#[test]
fn bulk_goes_both_ways_at_once_and_is_counted() {
    let (proxy, origin) = (Proxy::start(&[]), Server::start());
    for (index, listener) in LISTENERS.into_iter().enumerate() {
        assert_bulk_is_exact(proxy.tunnel(listener, &origin, "a"));
        let counts = json!({"bytes_sent": 24 << 20, "bytes_received": 24 << 20, "error": null});
        assert_fields(&proxy.record(index), counts);
    }
}

#[test]
fn bulk_is_copied_where_the_kernel_has_no_splice() {
    let mut filtered = command("python3");
    filtered.arg(fixture("egress_proxy/without_syscall.py"));
    filtered.arg(nix::libc::SYS_splice.to_string()).arg(binary("egress-proxy"));
    let proxy = Proxy::start_as(filtered, &[]);
    assert_bulk_is_exact(proxy.tunnel(Listener::Http, &Server::start(), "a"));
}

#[test]
fn stalled_readers_hold_up_no_one_and_lose_nothing() {
    let (proxy, origin) = (Proxy::start(&[]), Server::start());
    let bytes = noise(12 << 20);
    thread::scope(|scope| {
        // More of them than there are pipes. Each origin closes as soon as it has written.
        let stalled = [(); 12].map(|()| {
            let (client, mut far) = proxy.tunnel(Listener::Http, &origin, "a");
            let bytes = &bytes;
            scope.spawn(move || far.send(bytes).half_close());
            client
        });
        assert_bulk_is_exact(proxy.tunnel(Listener::Socks, &origin, "a"));
        for mut client in stalled {
            assert!(client.rest() == bytes, "the download was cut");
        }
    });
}

#[test]
fn either_end_can_finish_first_and_still_listen() {
    let (proxy, origin) = (Proxy::start(&[]), Server::start());
    for listener in LISTENERS {
        let [(client, far), (other_client, other_far)] =
            [(); 2].map(|()| proxy.tunnel(listener, &origin, "a"));
        for (mut first, mut second) in [(client, far), (other_far, other_client)] {
            first.send("question").half_close();
            assert_eq!(second.rest(), b"question");
            second.send("answer").half_close();
            assert_eq!(first.rest(), b"answer");
        }
    }
}

#[test]
fn bytes_and_end_of_file_sent_with_the_request_arrive() {
    let (proxy, origin) = (Proxy::start(&[]), Server::start());
    for listener in LISTENERS {
        let mut client = proxy.ask_with(listener, origin.addr, b"early");
        client.half_close();
        let mut far = origin.accept();
        assert_eq!(far.rest(), b"early");
        far.send("late").half_close();
        listener.expect_open(&mut client);
        assert_eq!(client.rest(), b"late");
    }
}

#[test]
fn a_reset_stays_a_reset() {
    let (proxy, origin) = (Proxy::start(&[]), Server::start());
    for listener in LISTENERS {
        let (mut client, far) = proxy.tunnel(listener, &origin, "a");
        far.reset();
        client.until_reset();
        let (client, mut far) = proxy.tunnel(listener, &origin, "a");
        client.reset();
        far.until_reset();
    }
}

/// Which direction hears of the reset is chance, hence the repeats.
#[test]
fn a_reset_that_meets_a_write_stays_a_reset() {
    let (proxy, origin) = (Proxy::start(&[]), Server::start());
    let block = noise(1 << 20);
    for round in 0..16 {
        let (client, far) = proxy.tunnel(LISTENERS[round % 2], &origin, "a");
        let (mut writer, resetter) = if round < 8 { (client, far) } else { (far, client) };
        // Until the proxy is stuck in a write of its own.
        writer.0.set_write_timeout(Some(std::time::Duration::from_millis(20))).unwrap();
        while writer.0.write(&block).is_ok() {}
        resetter.reset();
        writer.until_reset();
    }
}

#[test]
fn ipv6_is_reached_as_a_literal_and_as_a_fallback() {
    let proxy = Proxy::start(&[("ALLOW_CIDRS", "127.0.0.1,::1")]);
    let (closed, _held) = closed_port();
    let origin = Server::on(&format!("[::1]:{}", closed.port()));
    let (mut client, mut far) = proxy.tunnel(Listener::Http, &origin, "a");
    far.send("by name");
    client.expect("by name");
    proxy.ask(Listener::Http, origin.addr).expect_status(200);
    origin.accept();
    // The whole SOCKS handshake in one write, with the address in binary.
    let address = [&[0; 15][..], &[1], &closed.port().to_be_bytes()].concat();
    let mut client = Wire::connect(proxy.socks);
    client.send([&[5, 1, 0, 5, 1, 0, 4][..], &address, b"hi"].concat());
    client.expect([5, 0]).expect_reply(0);
    origin.accept().expect("hi");
}

#[test]
fn a_closed_port_is_told_in_each_protocol() {
    let (proxy, (closed, _held)) = (Proxy::start(&[]), closed_port());
    for mut client in [proxy.ask(Listener::Http, closed), proxy.get(closed)] {
        client.expect_failure(502, "connection_refused", "Connection refused");
    }
    proxy.ask(Listener::Socks, closed).expect_reply(5);
    assert_fields(&proxy.record(2), json!({"verdict": "allowed", "error": "connection_refused"}));
}

#[test]
fn socks_requests_that_are_not_served_get_their_reply() {
    let (proxy, origin) = (Proxy::start(&[]), Server::start());
    let changed = |index: usize, byte| {
        let mut request = socks_request(&origin.named("a"));
        request[index] = byte;
        request
    };
    let with_nul = socks_request(&origin.named("b.localhost\0.a"));
    for (request, code) in
        [(changed(1, 2), 7), (changed(1, 3), 7), (changed(3, 9), 8), (with_nul, 1)]
    {
        Wire::connect(proxy.socks).send([5, 1, 0]).expect([5, 0]).send(request).expect_reply(code);
    }
    assert_eq!(Wire::connect(proxy.socks).send([4, 1]).rest(), [5, 0xff]);
    origin.assert_untouched();
}

/// gVisor reports an end-of-file that comes with data differently, and its `splice` garbles.
#[test]
#[ignore = "needs make test-system"]
fn tunnels_are_exact_under_gvisor() {
    let tests = ["bulk_goes_both_ways", "either_end_can_finish", "tls_to_the_upstream_carries"];
    let mut runsc = command("runsc");
    runsc.env("OUTRIGGER_BIN_DIR", binary("egress-proxy").parent().unwrap());
    runsc.args(["--network=none", "--ignore-cgroups", "do"]).arg(std::env::current_exe().unwrap());
    let report = run(runsc.args(tests));
    assert!(report.contains("3 passed"), "{report}");
}
