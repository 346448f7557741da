//! Credentials, in the files and variables that a client finds them in.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde_json::json;
use tempfile::TempDir;

use crate::fields::uid;
use crate::kinds::{BINDINGS, ROLES};
use crate::rbac::User;
use crate::store::{Key, Store};
use crate::{ApiServer, Objects};

/// What the server knows of a token.
#[derive(Clone)]
pub(crate) struct Identity {
    pub user: User,
    /// The account that it was issued to.
    account: PathBuf,
    /// The pod, and its UID, that it is bound to.
    pod: Option<(Key, String)>,
}

impl Identity {
    pub fn is_valid(&self, store: &Store) -> bool {
        self.pod.as_ref().is_none_or(|(key, id)| store.get(key).is_ok_and(|pod| uid(&pod) == id))
    }
}

/// One client's credentials. Its files last as long as the server.
#[derive(Clone)]
pub struct Account {
    objects: Objects,
    identity: Identity,
    addr: SocketAddr,
}

impl ApiServer {
    /// Credentials that may do everything.
    pub fn admin(&self) -> Account {
        self.issue(User::Admin)
    }

    /// Credentials for a service account, with whatever the stored bindings give it.
    pub fn account(&self, name: &str) -> Account {
        self.issue(User::ServiceAccount {
            namespace: self.namespace.clone(),
            name: name.to_owned(),
        })
    }

    /// Loads an RBAC file under `k8s-examples/`, and gives credentials for an account in it.
    #[track_caller]
    pub fn example_account(&self, file: &str, name: &str) -> Account {
        self.load_example(file);
        assert!(self.is_live("serviceaccounts", name), "{file} has no ServiceAccount {name}");
        self.account(name)
    }

    fn issue(&self, user: User) -> Account {
        let home = TempDir::new_in(self.files.path()).unwrap().keep();
        let identity = Identity { user, account: home, pod: None };
        let account = Account { objects: self.objects.clone(), identity, addr: self.addr };
        let dir = account.dir();
        fs::create_dir(&dir).unwrap();
        fs::write(dir.join("ca.crt"), self.ca_pem()).unwrap();
        fs::write(dir.join("namespace"), &self.namespace).unwrap();
        let cluster = json!({"server": self.url(), "certificate-authority": dir.join("ca.crt")});
        let context = json!({"cluster": "double", "user": "test", "namespace": self.namespace});
        let kubeconfig = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "clusters": [{"name": "double", "cluster": cluster}],
            "users": [{"name": "test", "user": {"tokenFile": dir.join("token")}}],
            "contexts": [{"name": "test", "context": context}],
        });
        fs::write(account.kubeconfig(), kubeconfig.to_string()).unwrap();
        account.rotate();
        account
    }
}

impl Account {
    /// Adds a Role with one rule, such as `("apps", &["deployments"], &["get", "delete"])`.
    #[track_caller]
    pub fn allow(self, group: &str, resources: &[&str], verbs: &[&str]) -> Self {
        let rules = json!([{"apiGroups": [group], "resources": resources, "verbs": verbs}]);
        self.allow_rules(&rules.to_string())
    }

    /// Adds a Role whose `rules` are given as a YAML list.
    #[track_caller]
    pub fn allow_rules(self, yaml: &str) -> Self {
        let User::ServiceAccount { name, .. } = &self.identity.user else { return self };
        let role = self.objects.create(json!({
            "apiVersion": ROLES.api_version(), "kind": ROLES.name,
            "metadata": {"generateName": format!("{name}-")}, "rules": crate::parse_yaml(yaml)[0],
        }));
        let role = &role["metadata"]["name"];
        self.objects.create(json!({
            "apiVersion": BINDINGS.api_version(), "kind": BINDINGS.name, "metadata": {"name": role},
            "roleRef": {"apiGroup": ROLES.group, "kind": ROLES.name, "name": role},
            "subjects": [{"kind": "ServiceAccount", "name": name}],
        }));
        self
    }

    /// Makes its tokens fail once this pod is gone, as a projected token does.
    #[track_caller]
    pub fn bound_to_pod(mut self, name: &str) -> Self {
        let Some(pod) = self.objects.get("pods", name) else { panic!("there is no pod {name}") };
        self.identity.pod = Some((self.objects.key("pods", name), uid(&pod).to_owned()));
        self.revoke();
        self.rotate();
        self
    }

    /// Leaves only `token` and `ca.crt` in [`Self::dir`].
    pub fn without_namespace_file(self) -> Self {
        fs::remove_file(self.dir().join("namespace")).unwrap();
        self
    }

    /// A file for `KUBECONFIG`. It names the token's file, so it follows a rotation.
    pub fn kubeconfig(&self) -> PathBuf {
        self.home().join("kubeconfig")
    }

    /// What a pod has at `/var/run/secrets/kubernetes.io/serviceaccount`.
    pub fn dir(&self) -> PathBuf {
        self.home().join("serviceaccount")
    }

    /// The variables that tell a pod where the API server is.
    pub fn in_cluster_env(&self) -> [(&'static str, String); 2] {
        [
            ("KUBERNETES_SERVICE_HOST", self.addr.ip().to_string()),
            ("KUBERNETES_SERVICE_PORT", self.addr.port().to_string()),
        ]
    }

    /// The newest token.
    pub fn token(&self) -> String {
        fs::read_to_string(self.dir().join("token")).unwrap()
    }

    /// Puts a new token in the file. Older ones stay valid, as they do in a cluster.
    pub fn rotate(&self) {
        let token = format!("{:032x}", fastrand::u128(..));
        self.objects.cluster.state().tokens.insert(token.clone(), self.identity.clone());
        let next = self.home().join("next-token");
        fs::write(&next, token).unwrap();
        fs::rename(next, self.dir().join("token")).unwrap();
    }

    /// Makes every token so far fail with 401. [`Self::rotate`] gives a good one again.
    pub fn revoke(&self) {
        self.objects.cluster.state().tokens.retain(|_, identity| identity.account != self.home());
    }

    fn home(&self) -> &Path {
        &self.identity.account
    }
}
