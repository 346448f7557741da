//! Storing, selecting, patching and watching.

use outrigger_apiserver::{ApiServer, ready_pod};
use outrigger_tests::{Daemon, run, wait_until};
use serde_json::json;

use crate::kubectl::{AGENT, Kubectl, assert_refused};

#[test]
fn selectors_choose_pods() {
    let api = ApiServer::start();
    api.create(ready_pod("a", &[("tier", "free"), ("idle", "")], &["main"]));
    api.create(ready_pod("b", &[("tier", "pro")], &["main"]));
    api.create(ready_pod("c", &[], &["main"]));
    api.in_namespace("other").create(ready_pod("d", &[("tier", "pro")], &["main"]));
    let kubectl = Kubectl(api.admin());
    for (selector, names) in [
        ("--selector=tier=pro", "b"),
        ("--selector=tier!=pro", "a c"),
        ("--selector=tier in (free,pro),!idle", "b"),
        ("--selector=tier notin (free),tier", "b"),
        ("--field-selector=metadata.name=c", "c"),
        ("--all-namespaces", "a b c d"),
    ] {
        let mut get = kubectl.command("get pods -o jsonpath={.items[*].metadata.name}");
        assert_eq!(run(get.arg(selector)), names, "{selector}");
    }
    kubectl.refused("get pods --field-selector=spec.colour=red", "field label not supported");
    kubectl.refused("get pod d", r#"(NotFound): pods "d" not found"#);
}

#[test]
fn creating_checks_names_and_generates_them() {
    let api = ApiServer::start();
    let kubectl = Kubectl(api.admin());
    let create = |metadata| {
        let object = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata});
        kubectl.with_input("create --validate=false -o name -f -", object.to_string())
    };
    let name = run(&mut create(json!({"generateName": "note-"})));
    let name = name.trim().strip_prefix("configmap/").unwrap();
    assert!(name.starts_with("note-") && name.len() == 10, "{name}");
    assert_refused(&mut create(json!({"name": name})), "AlreadyExists");
    assert_refused(&mut create(json!({"name": "Not_A_Name"})), "is invalid");
    assert_refused(&mut create(json!({"name": "a", "labels": {"user": "a@b"}})), "is invalid");
    run(create(json!({"name": "rehearsal"})).arg("--dry-run=server"));
    assert_eq!(api.list("configmaps").len(), 1);
}

#[test]
fn each_kind_of_patch_applies() {
    let api = ApiServer::start();
    let kubectl = Kubectl(api.admin());
    run(&mut kubectl.with_input("apply --server-side --validate=false -f -", AGENT));
    kubectl.run("set image deployment/agent sidecar=second");
    kubectl.run("scale deployment agent --replicas=3");
    kubectl.run("label deployment agent tier=pro");
    kubectl.run(r#"patch deployment agent --type=json -p [{"op":"add","path":"/metadata/labels/a~1b","value":"c"}]"#);
    kubectl.run(r#"patch deployment agent --type=merge -p {"status":{"replicas":7}}"#);
    kubectl.run(r#"patch deployment agent --subresource=status -p {"status":{"readyReplicas":2},"spec":{"replicas":9}}"#);
    let agent = kubectl.json("get deployment agent -o json");
    let containers =
        json!([{"name": "main", "image": "first"}, {"name": "sidecar", "image": "second"}]);
    assert_eq!(agent["spec"]["template"]["spec"]["containers"], containers);
    assert_eq!(agent["spec"]["replicas"], 3);
    assert_eq!(agent["metadata"]["labels"], json!({"tier": "pro", "a/b": "c"}));
    assert_eq!(agent["status"], json!({"readyReplicas": 2}));
}

#[test]
fn preconditions_protect_a_successor() {
    let api = ApiServer::start();
    let old = api.load(AGENT).remove(1);
    api.delete("deployments", "agent");
    api.create(old.clone());
    let kubectl = Kubectl(api.admin());
    let path = "/apis/apps/v1/namespaces/agents/deployments/agent";
    let delete = |uid| {
        let options = json!({"preconditions": {"uid": uid}}).to_string();
        kubectl.with_input(&format!("delete --raw {path} -f -"), options)
    };
    assert_refused(&mut delete(old["metadata"]["uid"].clone()), "Conflict");
    let mut replace = kubectl.with_input("replace --validate=false -f -", old.to_string());
    assert_refused(&mut replace, "Conflict");
    let stale = json!({"metadata": {"uid": old["metadata"]["uid"]}, "spec": {"replicas": 0}});
    kubectl.refused(
        &format!("patch deployment agent --subresource=scale --type=merge -p {stale}"),
        "Conflict",
    );
    run(&mut delete(api.get("deployments", "agent").unwrap()["metadata"]["uid"].clone()));
    assert_eq!(api.writes(), ["delete deployments agent"]);
}

#[test]
fn a_delete_waits_for_finalizers() {
    let api = ApiServer::start();
    api.load("{apiVersion: v1, kind: ConfigMap, metadata: {name: held, finalizers: [test/hold]}}");
    let mut delete = Daemon::start(&mut Kubectl(api.admin()).command("delete configmap held"));
    wait_until("kubectl's watch", || api.requests().iter().any(|it| it.verb == "watch"));
    assert!(api.get("configmaps", "held").unwrap()["metadata"]["deletionTimestamp"].is_string());
    assert_eq!(delete.exited(), None);
    api.patch("configmaps", "held", json!({"metadata": {"finalizers": null}}));
    assert!(delete.wait().success());
    assert_eq!(api.get("configmaps", "held"), None);
}

#[test]
fn a_watch_follows_its_selector() {
    let api = ApiServer::start();
    api.create(ready_pod("a", &[("tier", "pro")], &["main"]));
    let format = "jsonpath={.type}:{.object.metadata.name},";
    let arguments = format!("get pods -l tier=pro --watch --output-watch-events -o {format}");
    let mut watch = Daemon::start(&mut Kubectl(api.admin()).command(&arguments));
    wait_until("the list", || watch.stdout() == "ADDED:a,");
    api.create(ready_pod("b", &[], &["main"]));
    api.patch("pods", "b", json!({"metadata": {"labels": {"tier": "pro"}}}));
    api.delete("pods", "a");
    api.remove("pods", "a");
    api.patch("pods", "b", json!({"metadata": {"labels": null}}));
    wait_until("the last event", || watch.stdout().ends_with("DELETED:b,"));
    assert_eq!(watch.stdout(), "ADDED:a,ADDED:b,MODIFIED:a,DELETED:a,DELETED:b,");
    api.drop_watches();
    assert!(watch.wait().success());
}

#[test]
fn an_old_version_is_gone() {
    let api = ApiServer::start();
    let pod = api.create(ready_pod("a", &[], &["main"]));
    api.expire_watches();
    let version = pod["metadata"]["resourceVersion"].as_str().unwrap();
    let path = format!("/api/v1/namespaces/agents/pods?watch=1&resourceVersion={version}");
    let event = Kubectl(api.admin()).json(&format!("get --raw {path}"));
    assert_eq!((&event["type"], &event["object"]["code"]), (&json!("ERROR"), &json!(410)));
}
