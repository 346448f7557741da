//! The kinds that are served.

use serde_json::Value;

/// One kind of object and where it lives in the API.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Kind {
    pub group: &'static str,
    pub version: &'static str,
    pub name: &'static str,
    pub plural: &'static str,
    pub namespaced: bool,
    pub subresources: &'static [&'static str],
}

const fn kind(
    (group, version): (&'static str, &'static str),
    name: &'static str,
    plural: &'static str,
    subresources: &'static [&'static str],
) -> Kind {
    Kind { group, version, name, plural, namespaced: true, subresources }
}

const fn global(api: (&'static str, &'static str), name: &'static str, of: &'static str) -> Kind {
    Kind { namespaced: false, ..kind(api, name, of, &[]) }
}

const CORE: (&str, &str) = ("", "v1");
const APPS: (&str, &str) = ("apps", "v1");
const RBAC: (&str, &str) = ("rbac.authorization.k8s.io", "v1");
const STORAGE: (&str, &str) = ("snapshot.storage.k8s.io", "v1");
const ADMISSION: (&str, &str) = ("admissionregistration.k8s.io", "v1");
const TEMPLATES: (&str, &str) = ("extensions.agents.x-k8s.io", "v1beta1");

pub(crate) const PODS: &Kind = &kind(CORE, "Pod", "pods", &["status", "exec"]);
pub(crate) const CLAIMS: &Kind =
    &kind(CORE, "PersistentVolumeClaim", "persistentvolumeclaims", &["status"]);
pub(crate) const SERVICES: &Kind = &kind(CORE, "Service", "services", &["status"]);
pub(crate) const DEPLOYMENTS: &Kind =
    &kind(APPS, "Deployment", "deployments", &["status", "scale"]);
pub(crate) const REPLICA_SETS: &Kind =
    &kind(APPS, "ReplicaSet", "replicasets", &["status", "scale"]);
pub(crate) const ROLES: &Kind = &kind(RBAC, "Role", "roles", &[]);
pub(crate) const BINDINGS: &Kind = &kind(RBAC, "RoleBinding", "rolebindings", &[]);
pub(crate) const CLUSTER_ROLES: &Kind = &global(RBAC, "ClusterRole", "clusterroles");
pub(crate) const CLUSTER_BINDINGS: &Kind =
    &global(RBAC, "ClusterRoleBinding", "clusterrolebindings");
pub(crate) const SNAPSHOTS: &Kind =
    &kind(STORAGE, "VolumeSnapshot", "volumesnapshots", &["status"]);
pub(crate) const SANDBOXES: &Kind =
    &kind(("agents.x-k8s.io", "v1beta1"), "Sandbox", "sandboxes", &["status"]);
pub(crate) const REVIEWS: &Kind =
    &global(("authorization.k8s.io", "v1"), "SelfSubjectAccessReview", "selfsubjectaccessreviews");

pub(crate) const ALL: &[&Kind] = &[
    PODS,
    CLAIMS,
    SERVICES,
    &kind(CORE, "ConfigMap", "configmaps", &[]),
    &kind(CORE, "Event", "events", &[]),
    &kind(CORE, "LimitRange", "limitranges", &[]),
    &kind(CORE, "ResourceQuota", "resourcequotas", &["status"]),
    &kind(CORE, "Secret", "secrets", &[]),
    &kind(CORE, "ServiceAccount", "serviceaccounts", &[]),
    &global(CORE, "Namespace", "namespaces"),
    DEPLOYMENTS,
    REPLICA_SETS,
    &kind(APPS, "StatefulSet", "statefulsets", &["status", "scale"]),
    &kind(("batch", "v1"), "Job", "jobs", &["status"]),
    &kind(("batch", "v1"), "CronJob", "cronjobs", &["status"]),
    ROLES,
    BINDINGS,
    CLUSTER_ROLES,
    CLUSTER_BINDINGS,
    REVIEWS,
    &kind(("events.k8s.io", "v1"), "Event", "events", &[]),
    &kind(("networking.k8s.io", "v1"), "NetworkPolicy", "networkpolicies", &[]),
    &global(("node.k8s.io", "v1"), "RuntimeClass", "runtimeclasses"),
    &global(("storage.k8s.io", "v1"), "StorageClass", "storageclasses"),
    &global(ADMISSION, "ValidatingAdmissionPolicy", "validatingadmissionpolicies"),
    &global(ADMISSION, "ValidatingAdmissionPolicyBinding", "validatingadmissionpolicybindings"),
    SNAPSHOTS,
    &global(STORAGE, "VolumeSnapshotClass", "volumesnapshotclasses"),
    SANDBOXES,
    &kind(TEMPLATES, "SandboxTemplate", "sandboxtemplates", &[]),
    &kind(TEMPLATES, "SandboxClaim", "sandboxclaims", &["status"]),
    &kind(TEMPLATES, "SandboxWarmPool", "sandboxwarmpools", &["status", "scale"]),
];

impl Kind {
    /// The kind called `pods`, `deployments` or `events.events.k8s.io`.
    #[track_caller]
    pub fn called(resource: &str) -> &'static Self {
        let found = ALL.iter().find(|kind| kind.plural == resource || kind.title() == resource);
        found.unwrap_or_else(|| panic!("{resource} is not served; add it to kinds.rs"))
    }

    /// The kind that an object says it is.
    pub fn of(object: &Value) -> Option<&'static Self> {
        let same = |kind: &&Self| {
            object["kind"] == kind.name && object["apiVersion"] == kind.api_version()
        };
        ALL.iter().copied().find(same)
    }

    pub fn api_version(&self) -> String {
        format!("{}/{}", self.group, self.version).trim_start_matches('/').to_owned()
    }

    /// The name in messages, such as `deployments.apps`.
    pub fn title(&self) -> String {
        format!("{}.{}", self.plural, self.group).trim_end_matches('.').to_owned()
    }

    /// Whether a cluster would have it from a CustomResourceDefinition.
    pub fn is_custom(&self) -> bool {
        self.group == STORAGE.0 || self.group.ends_with(".x-k8s.io")
    }
}
