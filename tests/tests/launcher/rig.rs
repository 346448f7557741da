//! Runs the launcher.

use std::ffi::OsString;
use std::process::Command;

use outrigger_apiserver::{ApiServer, Controller};
use outrigger_tests::{Daemon, binary, command, run};
use serde_json::Value;

/// The launcher with `--json`. Arguments are given as one text, apart by spaces.
pub struct Launcher(pub Vec<(&'static str, OsString)>);

impl Launcher {
    /// It runs outside the checkout.
    pub fn plain(&self, arguments: &str) -> Command {
        let mut command = command(binary("outrigger-launch"));
        command.current_dir("/").envs(self.0.clone()).args(arguments.split(' '));
        command
    }

    pub fn start(&self, arguments: &str) -> Daemon {
        Daemon::start(self.plain(arguments).arg("--json"))
    }

    #[track_caller]
    pub fn run(&self, arguments: &str) -> Value {
        serde_json::from_str(&run(self.plain(arguments).arg("--json"))).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, arguments: &str, expected: &str) {
        let mut launcher = self.start(arguments);
        assert_eq!(launcher.wait().code(), Some(1));
        let error = launcher.logs().pop().unwrap();
        assert!(error["error"].as_str().unwrap().contains(expected), "{error}");
        assert_eq!(launcher.stdout(), "");
    }

    /// One field of each element of a list that it prints.
    #[track_caller]
    pub fn column(&self, arguments: &str, field: &str) -> Vec<String> {
        let rows = self.run(arguments);
        rows.as_array().unwrap().iter().map(|row| row[field].as_str().unwrap().into()).collect()
    }
}

/// The result of a launcher from [`Launcher::start`].
#[track_caller]
pub fn finish(mut launcher: Daemon) -> Value {
    assert!(launcher.wait().success());
    serde_json::from_str(&launcher.stdout()).unwrap()
}

pub fn cluster() -> (ApiServer, Launcher) {
    let api = ApiServer::start();
    api.enable(Controller::HEALTHY);
    let account = api.example_account("agent-deployment/base/launcher-rbac.yaml", "launcher");
    (api, Launcher(vec![("KUBECONFIG", account.kubeconfig().into())]))
}

pub fn names(api: &ApiServer, resource: &str) -> Vec<String> {
    let name = |object: &Value| object["metadata"]["name"].as_str().unwrap().to_owned();
    api.list(resource).iter().map(name).collect()
}

#[track_caller]
pub fn uid(api: &ApiServer, resource: &str, name: &str) -> Value {
    api.get(resource, name).unwrap()["metadata"]["uid"].take()
}

/// All that an agent has but its data.
pub fn workload(api: &ApiServer) -> Vec<Value> {
    let resources = ["deployments", "pods", "services", "secrets", "networkpolicies"];
    resources.iter().flat_map(|resource| api.list(resource)).collect()
}

pub const PVCS: &str = "persistentvolumeclaims";
