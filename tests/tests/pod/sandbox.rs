//! `k8s-examples/gvisor-sandbox`, from creation to resume. podman runs it with runc.

use std::fs;

use outrigger_tests::containers::PodmanContainer;
use outrigger_tests::{run, wait_for, wait_until};
use serde_json::{Value, json};

use crate::agent::{self, IDLE_TIMEOUT, TOKEN, call_tools};
use crate::images::podman;
use crate::kubelet::Node;

const FETCH: &str = "
import urllib.error, urllib.request
urllib.request.urlretrieve('http://127.0.0.2:8000/page', 'fetched')
try:
    urllib.request.urlopen('http://127.0.0.3:8000/page')
except urllib.error.HTTPError as error:
    print(error.code)
";

const LOOK_AROUND: &str = "id -u; grep CapEff /proc/self/status; env | grep -c TOKEN
for path in /filespace /var/run/secrets; do test -e $path && echo $path; done
touch /home/file 2>/dev/null || echo read-only";

fn secret(name: &str, values: Value) -> Value {
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": values})
}

fn wait_for_audit(container: &PodmanContainer, event: &str, holding: &str) -> Value {
    wait_for(&format!("the audit record {event}"), || {
        let logs = container.logs();
        let lines = logs.lines().filter(|line| line.contains(holding));
        let mut records = lines.filter_map(|line| serde_json::from_str::<Value>(line).ok());
        records.find(|record| record["event"] == event)
    })
}

#[test]
#[ignore = "needs make test-system"]
fn an_agent_works_goes_idle_is_cleaned_up_and_gets_its_file_back() {
    podman();
    let node = Node::with_example("gvisor-sandbox");
    let _origin = agent::origin(&node.network, "from the origin");
    node.api.create(secret("agent-example-token", json!({"token": TOKEN})));
    node.api.create(secret("egress-settings", json!({"ALLOW_CIDRS": "127.0.0.2"})));
    let egress = node.start(&node.manifest("egress-example"));

    let shipped = node.manifest("agent-example");
    let mut impatient = shipped.clone();
    let mut settings = impatient["spec"]["containers"][0]["env"].as_array_mut().unwrap().iter_mut();
    settings.find(|it| it["name"] == "IDLE_TIMEOUT_SECONDS").unwrap()["value"] =
        json!(IDLE_TIMEOUT);
    let awake = agent::hold_awake(&node.network);
    let pod = node.start(&impatient);
    awake.join().unwrap();

    let results = call_tools(&json!([
        ["python_exec", {"code": FETCH}],
        ["hosted__echo", {"text": "over stdio"}],
        ["run_command", {"command": LOOK_AROUND}],
    ]));
    assert_eq!(results[0]["stdout"], "403\n", "{}", results[0]);
    assert_eq!(results[1], "over stdio");
    assert_eq!(results[2]["stdout"], "1000\nCapEff:\t0000000000000000\n0\nread-only\n");
    let record = wait_for_audit(&egress.container("egress-proxy"), "egress", "127.0.0.2");
    assert_eq!((&record["agent_id"], &record["status"]), (&json!("example"), &json!(200)));

    let filespace = node.claim("agent-example-files");
    wait_until("the file in the filespace", || {
        fs::read_to_string(filespace.join("fetched")).is_ok_and(|text| text == "from the origin")
    });
    assert!(node.api.is_live("pods", "agent-example"));

    agent::let_idle(&node.network);
    wait_until("the pod's deletion", || !node.api.is_live("pods", "agent-example"));
    assert!(wait_for_audit(&pod.container("supervisor"), "idle_exit", "")["sync_error"].is_null());
    assert_eq!(wait_for_audit(&pod.container("lifecycle"), "cleanup", "")["outcome"], "stopped");
    assert_eq!(node.stop(&shipped, &pod), [0, 0]);
    let snapshots = node.api.list("volumesnapshots");
    assert_eq!(snapshots.len(), 1);
    assert_eq!(snapshots[0]["spec"]["source"]["persistentVolumeClaimName"], "agent-example-data");
    assert!(node.api.is_live("persistentvolumeclaims", "agent-example-data"));
    assert_eq!(node.api.forbidden(), [""; 0]);

    // With the volume gone as well, the file can only come from the filespace.
    drop(pod);
    run(podman().command().args(["volume", "rm", "agent-example-data"]));
    let pod = node.start(&shipped);
    let results = call_tools(&json!([["read_file", {"path": "fetched"}]]));
    assert_eq!(results[0]["content"], "from the origin");

    // A drain loses nothing, and is no reason for a cleanup.
    pod.container("supervisor").exec(&["sh", "-c", "echo last > words"]);
    assert_eq!(node.stop(&shipped, &pod), [0, 0]);
    assert_eq!(pod.container("supervisor").wait(), 0);
    assert_eq!(fs::read_to_string(filespace.join("words")).unwrap(), "last\n");
    assert_eq!(node.api.list("volumesnapshots").len(), 1);
}
