//! Injected faults do what they say.

use outrigger_apiserver::{ApiServer, Fault};
use outrigger_tests::{Daemon, wait_until};

use crate::kubectl::{AGENT, Kubectl};

const DELETE: &str = "delete --raw /apis/apps/v1/namespaces/agents/deployments/agent";

fn agent() -> (ApiServer, Kubectl) {
    let api = ApiServer::start();
    api.load(AGENT);
    let kubectl = Kubectl(api.admin());
    (api, kubectl)
}

#[test]
fn only_the_next_matching_requests_fail() {
    let (api, kubectl) = agent();
    api.inject("delete deployments other", 1, Fault::Status(418));
    api.inject("delete deployments", 1, Fault::Status(503));
    api.inject("delete * agent", 1, Fault::Disconnect);
    api.inject("delete", 1, Fault::LoseReply);
    kubectl.run("get deployment agent");
    kubectl.refused(DELETE, "ServiceUnavailable");
    kubectl.refused(DELETE, "EOF");
    assert!(api.is_live("deployments", "agent"));
    kubectl.refused(DELETE, "EOF");
    kubectl.refused(DELETE, "NotFound");
    let deletes = api.requests().into_iter().filter(|request| request.verb == "delete");
    let statuses: Vec<_> = deletes.map(|request| request.status).collect();
    assert_eq!(statuses, [Some(503), None, Some(200), Some(404)]);
}

#[test]
fn a_held_request_lands_after_its_client_has_gone_and_a_hung_one_never() {
    let (api, kubectl) = agent();
    for fault in [Fault::Hang, Fault::Hold] {
        let injected = api.inject("delete", 1, fault);
        let mut client = Daemon::start(&mut kubectl.command(DELETE));
        wait_until("the request", || injected.hits() == 1);
        client.stop();
        assert!(api.is_live("deployments", "agent"));
        injected.release();
    }
    wait_until("the delete", || api.writes() == ["delete deployments agent"]);
}

#[test]
fn it_goes_down_and_comes_back() {
    let (api, kubectl) = agent();
    let mut watch = Daemon::start(&mut kubectl.command("get --raw /api/v1/pods?watch=1"));
    wait_until("the watch", || api.requests().iter().any(|it| it.verb == "watch"));
    api.go_down();
    watch.wait();
    assert!(!kubectl.command(DELETE).output().unwrap().status.success());
    api.come_back();
    kubectl.run(DELETE);
}
