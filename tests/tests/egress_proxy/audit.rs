//! Records and metrics.

use serde_json::json;

use crate::rig::{Listener, OK, Proxy, assert_fields};
use crate::wire::{Server, Wire};

#[test]
fn a_tunnel_s_record_is_version_1() {
    let proxy = Proxy::start(&[("AGENT_ID", "agent \"7\""), ("ALLOW_HOSTS", "*.localhost")]);
    let origin = Server::start();
    let (mut client, mut far) = proxy.tunnel(Listener::Http, &origin, "A");
    client.send("abc").half_close();
    far.send("defgh").half_close();
    let mut record = proxy.record(0);
    let fields = record.as_object_mut().unwrap();
    assert!(fields.remove("time").unwrap().as_str().unwrap().ends_with('Z'));
    assert!(fields.remove("duration_ms").unwrap().as_f64().unwrap() > 0.0);
    let expected = json!({
        "v": 1, "binary": "egress-proxy", "event": "egress", "agent_id": "agent \"7\"",
        "client": client.0.local_addr().unwrap(), "protocol": "http", "method": "CONNECT",
        "host": "a.localhost", "port": origin.addr.port(), "address": "127.0.0.1",
        "verdict": "allowed", "rule": "allow_hosts", "status": 200,
        "bytes_sent": 3, "bytes_received": 5,
    });
    assert_eq!(record, expected);
    let series = r#"requests_total{protocol="http",verdict="allowed",rule="allow_hosts"}"#;
    let counts =
        [series, "sent_bytes_total", "received_bytes_total"].map(|name| proxy.metric(name));
    assert_eq!(counts, [Some(1), Some(3), Some(5)]);
}

#[test]
fn each_request_has_one_record_with_no_path_or_query() {
    let mut proxy = Proxy::start(&[("DENY_HOSTS", "b.localhost"), ("RUST_LOG", "trace")]);
    let origin = Server::start();
    let request =
        |name| format!("GET http://{}/hunter2?key=hunter2 HTTP/1.1\r\n\r\n", origin.named(name));
    let mut client = proxy.send(["a", "a", "b"].map(request).concat());
    let mut far = origin.accept();
    let sent = [(); 2].map(|()| {
        let head = far.head();
        far.send(OK);
        head.len()
    });
    client.rest();
    drop(client);
    proxy.send("GET /?key=hunter2 HTTP/1.1\r\n\r\n").expect_status(400);
    proxy.daemon.stop();
    let records = proxy.daemon.audit();
    assert_eq!(records.len(), 4);
    for (record, sent) in records.iter().zip(sent) {
        let counts = json!({"status": 200, "bytes_sent": sent, "bytes_received": OK.len()});
        assert_fields(record, counts);
    }
    assert_fields(&records[2], json!({"verdict": "refused", "rule": "deny_hosts", "status": 403}));
    assert_fields(&records[3], json!({"verdict": "refused", "rule": "bad_request", "host": null}));
    assert!(!(proxy.daemon.stdout() + &proxy.daemon.stderr()).contains("hunter2"));
}

#[test]
fn probes_leave_no_trace() {
    let mut proxy = Proxy::start(&[("MAX_CONNECTIONS", "100")]);
    for addr in [proxy.http, proxy.socks] {
        Wire::connect(addr).reset();
        let mut probe = Wire::connect(addr);
        probe.half_close();
        assert_eq!(probe.rest(), b"");
    }
    proxy.daemon.stop();
    assert_eq!(proxy.daemon.stdout(), "");
    let logs = proxy.daemon.logs();
    let messages: Vec<_> = logs.iter().map(|line| line["message"].as_str().unwrap()).collect();
    assert_eq!(
        messages,
        ["egress-proxy starting", "listening", "listening", "listening", "draining"]
    );
}
