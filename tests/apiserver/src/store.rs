//! The objects and their history: what etcd and the generic registry do.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::fields::{self, finalizers, is_terminating, items, set_finalizer, text, timestamp};
use crate::kinds::{CLAIMS, DEPLOYMENTS, Kind, PODS, SERVICES};
use crate::refusal::{Refusal, Result};
use crate::{patch, validate};

pub(crate) const FOREGROUND: &str = "foregroundDeletion";
pub(crate) const ORPHAN: &str = "orphan";
pub(crate) const CLAIM_PROTECTION: &str = "kubernetes.io/pvc-protection";

/// The metadata that only the server writes.
const SERVER_FIELDS: [&str; 6] = [
    "uid",
    "resourceVersion",
    "generation",
    "creationTimestamp",
    "deletionTimestamp",
    "deletionGracePeriodSeconds",
];

/// Where an object is stored.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    pub kind: &'static Kind,
    pub namespace: String,
    pub name: String,
}

impl Key {
    pub fn new(kind: &'static Kind, namespace: &str, name: &str) -> Self {
        let namespace = if kind.namespaced { namespace } else { "" };
        Self { kind, namespace: namespace.to_owned(), name: name.to_owned() }
    }

    /// Whether it belongs to a collection. The empty namespace stands for all of them.
    pub fn is_in(&self, kind: &Kind, namespace: &str) -> bool {
        self.kind == kind
            && (!kind.namespaced || namespace.is_empty() || self.namespace == namespace)
    }

    /// The `details` of a `Status` about it.
    pub fn details(&self) -> Value {
        json!({"name": self.name, "group": self.kind.group, "kind": self.kind.plural})
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?}", self.kind.title(), self.name)
    }
}

/// One write, as a watch needs it.
#[derive(Clone)]
pub(crate) struct Change {
    pub revision: u64,
    pub key: Key,
    pub before: Option<Arc<Value>>,
    pub after: Arc<Value>,
    pub removed: bool,
}

#[derive(Clone)]
pub(crate) struct Store {
    objects: BTreeMap<Key, Arc<Value>>,
    history: Vec<Change>,
    revision: u64,
    /// The oldest revision that a watch can start from.
    floor: u64,
}

impl Default for Store {
    fn default() -> Self {
        // Revision 0 has a meaning of its own in a request.
        Self { objects: BTreeMap::new(), history: Vec::new(), revision: 1, floor: 1 }
    }
}

impl Store {
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn get(&self, key: &Key) -> Result<Arc<Value>> {
        self.objects.get(key).cloned().ok_or_else(|| Refusal::not_found(key))
    }

    /// The objects that `wanted` accepts, detached so that the caller can write as it goes.
    pub fn find(&self, wanted: impl Fn(&Key, &Value) -> bool) -> Vec<(Key, Arc<Value>)> {
        let found = self.objects.iter().filter(|(key, object)| wanted(key, object));
        found.map(|(key, object)| (key.clone(), object.clone())).collect()
    }

    pub fn list(&self, kind: &Kind, namespace: &str) -> Vec<(Key, Arc<Value>)> {
        self.find(|key, _| key.is_in(kind, namespace))
    }

    pub fn changes_since(&self, revision: u64) -> Result<&[Change]> {
        if revision < self.floor {
            let message = format!("too old resource version: {revision} ({})", self.floor);
            return Err(Refusal::new(410, message));
        }
        Ok(&self.history[self.history.partition_point(|change| change.revision <= revision)..])
    }

    /// Forgets the history, so that every version seen so far is too old.
    pub fn compact(&mut self) {
        self.revision += 1;
        self.floor = self.revision;
        self.history.clear();
    }

    pub fn create(&mut self, kind: &'static Kind, namespace: &str, given: &Value) -> Result<Value> {
        let name = match (fields::name(given), given["metadata"]["generateName"].as_str()) {
            ("", Some(prefix)) => format!("{prefix:.58}{}", suffix(&mut fastrand::Rng::new(), 5)),
            (name, _) => name.to_owned(),
        };
        let key = Key::new(kind, namespace, &name);
        let mut object = defaults(kind);
        patch::merge(&mut object, given);
        let metadata = json!({
            "name": name, "namespace": kind.namespaced.then_some(namespace), "uid": new_uid(),
            "generation": 1, "creationTimestamp": timestamp(0), "deletionTimestamp": null,
        });
        let identity =
            json!({"apiVersion": kind.api_version(), "kind": kind.name, "metadata": metadata});
        patch::merge(&mut object, &identity);
        set_finalizer(&mut object, CLAIM_PROTECTION, kind == CLAIMS);
        validate::object(&key, &object)?;
        match self.objects.get(&key) {
            Some(old) => Err(Refusal::already_exists(&key, is_terminating(old))),
            None => Ok(self.commit(&key, object, false)),
        }
    }

    /// Stores a new version. A UID or resource version in it is a precondition.
    pub fn update(&mut self, key: &Key, mut new: Value) -> Result<Value> {
        let old = self.get(key)?;
        if fields::name(&new) != key.name {
            return Err(Refusal::new(400, "the name of the object does not match the URL"));
        }
        check_preconditions(key, &old, &new["metadata"])?;
        let kept = SERVER_FIELDS.iter().chain(&["namespace"]);
        let kept: Value = kept.map(|field| (*field, old["metadata"][field].clone())).collect();
        let kept = json!({"apiVersion": old["apiVersion"], "kind": old["kind"], "metadata": kept});
        patch::merge(&mut new, &kept);
        validate::object(key, &new)?;
        validate::change(key, &old, &new)?;
        Ok(self.edit(key, |object| *object = new))
    }

    /// Changes an object that exists, with no checks, as a controller does.
    pub fn edit(&mut self, key: &Key, change: impl FnOnce(&mut Value)) -> Value {
        let Ok(old) = self.get(key) else { return Value::Null };
        let mut new = Value::clone(&old);
        change(&mut new);
        if new == *old {
            return new;
        }
        if new["spec"] != old["spec"] {
            let generation = old["metadata"]["generation"].as_u64().unwrap_or_default();
            new["metadata"]["generation"] = json!(generation + 1);
        }
        let done =
            finalizers(&new).is_empty() && new["metadata"]["deletionGracePeriodSeconds"] == 0;
        self.commit(key, new, done)
    }

    /// Deletes with `DeleteOptions`. Finalizers, and a pod's grace period, keep the object.
    pub fn delete(&mut self, key: &Key, options: &Value) -> Result<Value> {
        let old = self.get(key)?;
        check_preconditions(key, &old, &options["preconditions"])?;
        let asked = [&options["gracePeriodSeconds"], &old["spec"]["terminationGracePeriodSeconds"]];
        let grace = asked.into_iter().find_map(Value::as_u64).unwrap_or(30);
        let grace = if key.kind == PODS && is_running(&old) { grace } else { 0 };
        let policy = text(&options["propagationPolicy"]);
        Ok(self.edit(key, |object| {
            if !policy.is_empty() {
                set_finalizer(object, FOREGROUND, policy == "Foreground");
                set_finalizer(object, ORPHAN, policy == "Orphan");
            }
            let metadata = &mut object["metadata"];
            if metadata["deletionGracePeriodSeconds"].as_u64().is_none_or(|left| grace < left) {
                metadata["deletionTimestamp"] = json!(timestamp(grace));
                metadata["deletionGracePeriodSeconds"] = json!(grace);
            }
        }))
    }

    /// Takes an object away, whatever holds it.
    pub fn remove(&mut self, key: &Key) -> Result<Value> {
        let object = Value::clone(&*self.get(key)?);
        Ok(self.commit(key, object, true))
    }

    fn commit(&mut self, key: &Key, mut object: Value, removed: bool) -> Value {
        self.revision += 1;
        object["metadata"]["resourceVersion"] = json!(self.revision.to_string());
        let after = Arc::new(object.clone());
        let before = match removed {
            true => self.objects.remove(key),
            false => self.objects.insert(key.clone(), after.clone()),
        };
        let (revision, key) = (self.revision, key.clone());
        self.history.push(Change { revision, key, before, after, removed });
        object
    }
}

/// Whether a pod is on a node and has not finished.
pub(crate) fn is_running(pod: &Value) -> bool {
    pod["spec"]["nodeName"].is_string()
        && !matches!(text(&pod["status"]["phase"]), "Succeeded" | "Failed")
}

/// The names of the claims that a pod mounts.
pub(crate) fn claims(pod: &Value) -> impl Iterator<Item = &str> {
    let volumes = items(&pod["spec"]["volumes"]).iter();
    volumes.filter_map(|volume| volume["persistentVolumeClaim"]["claimName"].as_str())
}

/// The random end of a generated name.
pub(crate) fn suffix(random: &mut fastrand::Rng, length: usize) -> String {
    (0..length)
        .filter_map(|_| random.choice(b"bcdfghjklmnpqrstvwxz2456789"))
        .map(|c| *c as char)
        .collect()
}

fn check_preconditions(key: &Key, object: &Value, expected: &Value) -> Result<()> {
    for (field, title) in [("uid", "UID"), ("resourceVersion", "ResourceVersion")] {
        let (wanted, found) = (text(&expected[field]), text(&object["metadata"][field]));
        if !wanted.is_empty() && wanted != found {
            let why = format!(
                "Precondition failed: {title} in precondition: {wanted}, \
                 {title} in object meta: {found}"
            );
            return Err(Refusal::conflict(key, &why));
        }
    }
    Ok(())
}

fn defaults(kind: &Kind) -> Value {
    match kind {
        kind if kind == PODS || kind == CLAIMS => json!({"status": {"phase": "Pending"}}),
        kind if kind == DEPLOYMENTS => json!({"spec": {"replicas": 1}, "status": {}}),
        kind if kind == SERVICES => json!({"spec": {"type": "ClusterIP"}}),
        _ => json!({}),
    }
}

fn new_uid() -> String {
    let hex = format!("{:032x}", fastrand::u128(..));
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}
