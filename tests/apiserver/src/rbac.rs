//! Who may do what, by the Roles and bindings in the store.

use serde_json::{Value, json};

use crate::fields::{items, text};
use crate::kinds::{BINDINGS, CLUSTER_BINDINGS, CLUSTER_ROLES, REVIEWS, ROLES};
use crate::refusal::{Refusal, Result};
use crate::store::{Key, Store};

/// Whom a token stands for.
#[derive(Clone, Debug)]
pub(crate) enum User {
    Admin,
    ServiceAccount { namespace: String, name: String },
}

/// One thing that a user wants to do. `resource` includes the subresource.
#[derive(Clone, Copy)]
pub(crate) struct Access<'a> {
    pub verb: &'a str,
    pub group: &'a str,
    pub resource: &'a str,
    pub namespace: &'a str,
    pub name: &'a str,
}

impl User {
    pub fn name(&self) -> String {
        match self {
            Self::Admin => "admin".to_owned(),
            Self::ServiceAccount { namespace, name } => {
                format!("system:serviceaccount:{namespace}:{name}")
            }
        }
    }

    pub fn authorize(&self, store: &Store, access: Access) -> Result<()> {
        if self.may(store, access) {
            return Ok(());
        }
        let Access { verb, group, resource, namespace, name } = access;
        let plural = resource.split('/').next().unwrap_or_default();
        let mut what = format!("{plural}.{group}").trim_end_matches('.').to_owned();
        if !name.is_empty() {
            what += &format!(" {name:?}");
        }
        let scope = match namespace {
            "" => "at the cluster scope".to_owned(),
            _ => format!("in the namespace {namespace:?}"),
        };
        let message = format!(
            "{what} is forbidden: User {:?} cannot {verb} resource {resource:?} in API group \
             {group:?} {scope}",
            self.name()
        );
        Err(Refusal::new(403, message))
    }

    /// Answers a SelfSubjectAccessReview.
    pub fn review(&self, store: &Store, review: &Value) -> Value {
        let field = |name| text(&review["spec"]["resourceAttributes"][name]);
        let resource = format!("{}/{}", field("resource"), field("subresource"));
        let access = Access {
            verb: field("verb"),
            group: field("group"),
            resource: resource.trim_end_matches('/'),
            namespace: field("namespace"),
            name: field("name"),
        };
        json!({
            "apiVersion": REVIEWS.api_version(), "kind": REVIEWS.name, "metadata": {},
            "spec": review["spec"], "status": {"allowed": self.may(store, access)},
        })
    }

    fn may(&self, store: &Store, access: Access) -> bool {
        if matches!(self, Self::Admin) || access.resource == REVIEWS.plural {
            return true;
        }
        let bindings = store.find(|key, binding| {
            let here = key.kind == BINDINGS && key.namespace == access.namespace;
            (here || key.kind == CLUSTER_BINDINGS)
                && items(&binding["subjects"]).iter().any(|it| self.is(it, &key.namespace))
        });
        let mut roles = bindings.iter().filter_map(|(key, binding)| {
            let role = &binding["roleRef"];
            let kind = if role["kind"] == "Role" { ROLES } else { CLUSTER_ROLES };
            store.get(&Key::new(kind, &key.namespace, text(&role["name"]))).ok()
        });
        roles.any(|role| items(&role["rules"]).iter().any(|rule| allows(rule, access)))
    }

    fn is(&self, subject: &Value, binding_namespace: &str) -> bool {
        let Self::ServiceAccount { namespace, name } = self else { return false };
        subject["kind"] == "ServiceAccount"
            && subject["name"] == *name
            && subject["namespace"].as_str().unwrap_or(binding_namespace) == namespace
    }
}

fn allows(rule: &Value, access: Access) -> bool {
    let lists =
        |field, wanted: &str| items(&rule[field]).iter().any(|it| it == "*" || it == wanted);
    let names = items(&rule["resourceNames"]);
    lists("verbs", access.verb)
        && lists("apiGroups", access.group)
        && lists("resources", access.resource)
        && (names.is_empty() || names.iter().any(|name| name == access.name))
}
