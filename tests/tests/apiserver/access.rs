//! Tokens and the shipped Roles.

use outrigger_apiserver::{ApiServer, ExecTarget, ready_pod};
use outrigger_tests::run;
use serde_json::{Value, json};

use crate::kubectl::{AGENT, Kubectl};

#[test]
fn a_missing_verb_is_forbidden() {
    let api = ApiServer::start();
    api.load(AGENT);
    let gateway =
        Kubectl(api.example_account("agent-deployment/base/gateway-rbac.yaml", "gateway"));
    gateway.run("get deployment agent");
    gateway.refused("delete deployment agent", r#"cannot delete resource "deployments""#);
    gateway.refused("get secrets", "Forbidden");
    gateway.refused("get deployments -n other", "Forbidden");
    assert_eq!(api.forbidden(), ["delete deployments agent", "list secrets", "list deployments"]);
    let file = "agent-deployment/base/lifecycle-rbac.yaml";
    Kubectl(api.example_account(file, "lifecycle-sidecar"))
        .run("delete deployment agent --wait=false");
    assert_eq!(api.get("deployments", "agent"), None);
}

#[test]
fn a_named_role_reaches_one_pod() {
    let api = ApiServer::start();
    for pod in ["workspace", "neighbour"] {
        api.create(ready_pod(pod, &[], &["main"]));
        api.route_exec(pod, "main", ExecTarget::local("/"));
    }
    let proxy = Kubectl(api.example_account("runner-workspace/rbac.yaml", "session-proxy-named"));
    assert_eq!(proxy.run("exec workspace -- echo in"), "in");
    proxy.refused("exec neighbour -- true", "Forbidden");
    proxy.refused("get pods", "Forbidden");
}

#[test]
fn a_list_by_name_counts_as_that_name() {
    let api = ApiServer::start();
    let rules = "[{apiGroups: [''], resources: [pods], resourceNames: [own], verbs: [list]}]";
    let kubectl = Kubectl(api.account("reader").allow_rules(rules));
    kubectl.run("get pods --field-selector=metadata.name=own");
    kubectl.refused("get pods --field-selector=metadata.name=other", "Forbidden");
}

#[test]
fn exec_needs_both_get_and_create() {
    let api = ApiServer::start();
    api.create(ready_pod("workspace", &[], &["main"]));
    api.route_exec("workspace", "main", ExecTarget::local("/"));
    for verb in ["get", "create"] {
        let account = api.account(verb).allow("", &["pods"], &["get"]);
        let kubectl = Kubectl(account.allow("", &["pods/exec"], &[verb]));
        assert!(!kubectl.command("exec workspace -- true").output().unwrap().status.success());
        let user = format!("system:serviceaccount:agents:{verb}");
        let mut requests = api.requests().into_iter();
        let exec = requests.find(|it| it.user == user && it.resource == "pods/exec").unwrap();
        assert_eq!((exec.verb, exec.status), ("get", Some(403)));
    }
}

#[test]
fn an_access_review_tells_what_the_role_allows() {
    let api = ApiServer::start();
    let kubectl = Kubectl(api.example_account("agent-sandbox/rbac.yaml", "lifecycle-sidecar"));
    let create = "create --raw /apis/authorization.k8s.io/v1/selfsubjectaccessreviews -f -";
    for (verb, allowed) in [("patch", true), ("delete", false)] {
        let review = json!({"spec": {"resourceAttributes": {
            "namespace": "agents", "group": "agents.x-k8s.io", "resource": "sandboxes", "verb": verb,
        }}});
        let answer = run(&mut kubectl.with_input(create, review.to_string()));
        assert_eq!(serde_json::from_str::<Value>(&answer).unwrap()["status"]["allowed"], allowed);
    }
}

#[test]
fn tokens_are_revoked_rotated_and_bound() {
    let api = ApiServer::start();
    api.create(ready_pod("own", &[], &["main"]));
    let kubectl = Kubectl(api.account("sidecar").bound_to_pod("own"));
    kubectl.run("get --raw /version");
    kubectl.0.revoke();
    kubectl.refused("get --raw /version", "Unauthorized");
    kubectl.0.rotate();
    kubectl.run("get --raw /version");
    api.remove("pods", "own");
    kubectl.refused("get --raw /version", "Unauthorized");
}
