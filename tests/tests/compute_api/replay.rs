//! Replays recorded exchanges, in order, against a fresh isolated workspace capped at 100,000 bytes.
//!
//! `COMPUTE_API_EXCHANGES` names another file than ours. A line has `name`, `method`, `route`,
//! `headers` (an object, or `"token"`), `request` (a string is sent as it is), `http` and
//! `response`. In a response, `<text>`, `<time>` and `<workspace>` stand for any such value, and
//! added fields are fine.

use outrigger_tests::{fixture, http};
use serde_json::{Value, json};

use crate::pod::{CAP, Pod, TOKEN, text};

#[test]
fn recorded_exchanges_get_the_same_answers() {
    let ours = || fixture("compute_api/exchanges.jsonl");
    let file = std::env::var_os("COMPUTE_API_EXCHANGES").map_or_else(ours, Into::into);
    let (lines, pod) = (std::fs::read_to_string(file).unwrap(), Pod::start(&[(CAP, "100000")]));
    let workspace = pod.dir.path().join("workspace");
    assert!(lines.lines().count() > 0);
    for line in lines.lines() {
        let exchange: Value = serde_json::from_str(line).unwrap();
        let (status, body) = send(&pod, &exchange);
        let is_same = exchange["http"] == status
            && matches(&exchange["response"], &body, workspace.to_str().unwrap());
        assert!(is_same, "{exchange}\ngot {status} {body}");
    }
    println!("{} exchanges replayed", lines.lines().count());
}

#[test]
fn a_difference_is_noticed() {
    let wanted = json!({ "a": ["<text>", "<time>", "<workspace>\n"], "b": null });
    let got = json!({ "a": ["x", "2030-01-02T03:04:05.000006+00:00", "/w\n"], "b": null, "c": 1 });
    assert!(matches(&wanted, &got, "/w"));
    for index in 0..3 {
        let mut other = got.clone();
        other["a"][index] = "".into();
        assert!(!matches(&wanted, &other, "/w"), "{other}");
    }
    assert!(!matches(&wanted, &json!({ "a": got["a"] }), "/w"));
}

fn send(pod: &Pod, exchange: &Value) -> (u16, Value) {
    let route = text(exchange, "route");
    let prefix = if route.starts_with('/') { "" } else { "/sandbox/compute/" };
    let method = text(exchange, "method").parse().unwrap();
    let mut request = http().request(method, format!("{}{prefix}{route}", pod.url));
    if exchange["headers"] == "token" {
        request = request.header("x-sandbox-compute-token", TOKEN);
    }
    for (name, value) in exchange["headers"].as_object().into_iter().flatten() {
        request = request.header(name, value.as_str().unwrap());
    }
    let request = match &exchange["request"] {
        Value::Null => request,
        Value::String(raw) => request.body(raw.clone()),
        json => request.json(json),
    };
    let response = request.send().unwrap();
    (response.status().as_u16(), response.json().unwrap())
}

fn matches(wanted: &Value, got: &Value, workspace: &str) -> bool {
    match (wanted, got) {
        (Value::Object(wanted), Value::Object(got)) => wanted
            .iter()
            .all(|(name, wanted)| got.get(name).is_some_and(|got| matches(wanted, got, workspace))),
        (Value::Array(wanted), Value::Array(got)) => {
            wanted.len() == got.len()
                && wanted.iter().zip(got).all(|(wanted, got)| matches(wanted, got, workspace))
        }
        (Value::String(wanted), Value::String(got)) => match wanted.as_str() {
            "<text>" => !got.is_empty(),
            "<time>" => humantime::parse_rfc3339(&got.replace("+00:00", "Z")).is_ok(),
            _ => wanted.replace("<workspace>", workspace) == *got,
        },
        _ => wanted == got,
    }
}
