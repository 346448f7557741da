//! `k8s-examples/runner-workspace`, as two pods.

use outrigger_apiserver::ExecTarget;
use serde_json::{Value, json};

use crate::images::podman;
use crate::kubelet::Node;

#[test]
#[ignore = "needs make test-system"]
fn the_runner_has_its_commands_run_by_the_worker_that_the_init_container_installed() {
    let program = podman().program().to_str().unwrap();
    let node = Node::with_example("runner-workspace");
    let workspace = node.start(&node.manifest("workspace"));
    let tools = workspace.container("workspace");
    let target = ExecTarget::local("/").through(&[program, "exec", "--interactive", tools.id()]);
    node.api.route_exec("workspace", "workspace", target);
    let manifest = node.manifest("runner");
    let pod = node.start(&manifest);
    let runner = pod.container("runner");
    let exec = |command: &str| -> Value {
        let body = format!("--post-data={}", json!({"command": command}));
        let json = "--header=Accept: application/json";
        let reply = runner.exec(&["wget", "-qO-", json, &body, "127.0.0.1:8080/exec"]);
        serde_json::from_str(&reply).unwrap()
    };

    runner.exec(&["sh", "-c", "echo shared > question"]);
    let result = exec("id -u; ls /outrigger; cp question answer; exit 3");
    assert_eq!((&result["stdout"], &result["exit"]), (&json!("1000\nsession-proxy\n"), &json!(3)));
    assert_eq!(runner.exec(&["cat", "answer"]), "shared\n");

    let token = "test -e /var/run/secrets; echo $?";
    assert_eq!(exec(token)["stdout"], "1\n");
    assert_eq!(runner.exec(&["sh", "-c", token]), "1\n");

    let execs = node.api.requests().into_iter().filter(|request| request.resource == "pods/exec");
    let execs: Vec<_> = execs.map(|request| request.params("command").join(" ")).collect();
    assert_eq!(execs, ["/outrigger/session-proxy worker"]);
    assert_eq!(node.api.forbidden(), [""; 0]);
    assert_eq!(node.stop(&manifest, &pod), [0]);
}
