//! The documents from which a client learns what is served.

use serde_json::{Value, json};

use crate::kinds::Kind;

const VERBS: [&str; 8] =
    ["create", "delete", "deletecollection", "get", "list", "patch", "update", "watch"];

/// The document at `path`, for a server with these kinds.
pub(crate) fn document(path: &str, kinds: &[&Kind]) -> Option<Value> {
    match path.trim_matches('/') {
        "version" => Some(json!({
            "major": "1", "minor": "37", "gitVersion": "v1.37.0", "gitCommit": "",
            "gitTreeState": "clean", "buildDate": "", "goVersion": "", "compiler": "",
            "platform": "linux/amd64",
        })),
        "api" => Some(json!({
            "kind": "APIVersions", "versions": ["v1"], "serverAddressByClientCIDRs": [],
        })),
        "apis" => {
            let named = kinds.iter().filter(|kind| !kind.group.is_empty());
            let mut groups: Vec<_> = named.map(|kind| group(kind)).collect();
            groups.dedup();
            Some(json!({"kind": "APIGroupList", "apiVersion": "v1", "groups": groups}))
        }
        path => {
            let version = path.strip_prefix("apis/").or(path.strip_prefix("api/"))?;
            let served = kinds.iter().filter(|kind| kind.api_version() == version);
            let resources: Vec<_> = served.flat_map(|kind| resources(kind)).collect();
            (!resources.is_empty()).then(|| {
                json!({
                    "kind": "APIResourceList", "apiVersion": "v1",
                    "groupVersion": version, "resources": resources,
                })
            })
        }
    }
}

fn group(kind: &Kind) -> Value {
    let version = json!({"groupVersion": kind.api_version(), "version": kind.version});
    json!({"name": kind.group, "versions": [version], "preferredVersion": version})
}

fn resources(kind: &Kind) -> Vec<Value> {
    let mut all = vec![json!({
        "name": kind.plural, "singularName": kind.name.to_lowercase(), "kind": kind.name,
        "namespaced": kind.namespaced,
        "verbs": VERBS,
    })];
    for &subresource in kind.subresources {
        let mut entry = json!({
            "name": format!("{}/{subresource}", kind.plural), "singularName": "", "kind": kind.name,
            "namespaced": kind.namespaced, "verbs": ["get", "patch", "update"],
        });
        let differences = match subresource {
            "scale" => json!({"group": "autoscaling", "version": "v1", "kind": "Scale"}),
            "exec" => json!({"kind": "PodExecOptions", "verbs": ["create", "get"]}),
            _ => json!({}),
        };
        crate::patch::merge(&mut entry, &differences);
        all.push(entry);
    }
    all
}
