//! The real client, and the objects that the tests give it.

use std::fs;
use std::process::{Command, Output};

use outrigger_apiserver::Account;
use outrigger_tests::{command, run, tool};
use serde_json::Value;

/// A Deployment whose pod mounts a claim.
pub const AGENT: &str = "
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: agent-data}
spec: {accessModes: [ReadWriteOnce]}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: agent}
spec:
  selector: {matchLabels: {app: agent}}
  template:
    metadata: {labels: {app: agent}}
    spec:
      containers: [{name: main, image: first}, {name: sidecar, image: first}]
      volumes: [{name: data, persistentVolumeClaim: {claimName: agent-data}}]
";

pub struct Kubectl(pub Account);

impl Kubectl {
    /// The arguments are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut kubectl = command(tool("kubectl", "kubectl"));
        let kubeconfig = self.0.kubeconfig();
        kubectl.env("HOME", kubeconfig.parent().unwrap()).env("KUBECONFIG", &kubeconfig);
        kubectl.args(arguments.split(' '));
        kubectl
    }

    /// The same, reading `input`.
    pub fn with_input(&self, arguments: &str, input: impl AsRef<[u8]>) -> Command {
        let path = self.0.kubeconfig().with_file_name("input");
        fs::write(&path, input).unwrap();
        let mut kubectl = self.command(arguments);
        kubectl.stdin(fs::File::open(path).unwrap());
        kubectl
    }

    #[track_caller]
    pub fn run(&self, arguments: &str) -> String {
        run(&mut self.command(arguments)).trim_end().to_owned()
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.run(arguments)).unwrap()
    }

    #[track_caller]
    pub fn refused(&self, arguments: &str, reason: &str) {
        assert_refused(&mut self.command(arguments), reason);
    }
}

#[track_caller]
pub fn assert_refused(kubectl: &mut Command, reason: &str) {
    let Output { status, stderr, .. } = kubectl.output().unwrap();
    let stderr = String::from_utf8_lossy(&stderr);
    assert!(!status.success() && stderr.contains(reason), "{status}, no {reason:?} in: {stderr}");
}
