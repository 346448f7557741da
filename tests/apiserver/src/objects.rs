//! The test's own access to objects: no RBAC, no faults and no entry in the log.

use std::path::Path;
use std::sync::Arc;

use serde_json::Value;

use crate::cluster::Cluster;
use crate::kinds::Kind;
use crate::refusal::Result;
use crate::store::{Key, Store};
use crate::{fields, patch};

/// The objects of one namespace. A `resource` is a plural, such as `pods` or `volumesnapshots`.
///
/// Writes set `status` too. One that the API would refuse panics.
#[derive(Clone)]
pub struct Objects {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) namespace: String,
}

impl Objects {
    /// The same, for another namespace. Namespaces need not be created.
    pub fn in_namespace(&self, namespace: &str) -> Self {
        Self { cluster: self.cluster.clone(), namespace: namespace.to_owned() }
    }

    /// Stores an object, here unless it names its own namespace, and returns it with its UID.
    #[track_caller]
    pub fn create(&self, object: Value) -> Value {
        let Some(kind) = Kind::of(&object) else {
            panic!("the apiVersion and kind are not served; see kinds.rs: {object}")
        };
        let namespace = object["metadata"]["namespace"].as_str().unwrap_or(&self.namespace);
        self.write(|store| store.create(kind, namespace, &object))
    }

    /// Creates each object in a YAML text.
    #[track_caller]
    pub fn load(&self, yaml: &str) -> Vec<Value> {
        parse_yaml(yaml).into_iter().map(|object| self.create(object)).collect()
    }

    /// Creates each object of a file under `k8s-examples/` that does not exist yet.
    #[track_caller]
    pub fn load_example(&self, file: &str) {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../k8s-examples").join(file);
        let yaml = std::fs::read_to_string(&path);
        let yaml = yaml.unwrap_or_else(|error| panic!("reading {}: {error}", path.display()));
        for object in parse_yaml(&yaml) {
            let found =
                Kind::of(&object).and_then(|it| self.get(&it.title(), fields::name(&object)));
            if found.is_none() {
                self.create(object);
            }
        }
    }

    /// The object, also while it is terminating.
    #[track_caller]
    pub fn get(&self, resource: &str, name: &str) -> Option<Value> {
        let key = self.key(resource, name);
        self.cluster.state().store.get(&key).ok().map(Arc::unwrap_or_clone)
    }

    /// Whether the object exists and has not been deleted.
    #[track_caller]
    pub fn is_live(&self, resource: &str, name: &str) -> bool {
        self.get(resource, name).is_some_and(|object| !fields::is_terminating(&object))
    }

    /// All objects of a resource, by name.
    #[track_caller]
    pub fn list(&self, resource: &str) -> Vec<Value> {
        let kind = Kind::called(resource);
        let found = self.cluster.state().store.list(kind, &self.namespace);
        found.into_iter().map(|(_, object)| Arc::unwrap_or_clone(object)).collect()
    }

    /// Applies a merge patch.
    #[track_caller]
    pub fn patch(&self, resource: &str, name: &str, changes: Value) -> Value {
        self.edit(resource, name, |object| patch::merge(object, &changes))
    }

    /// Changes an object in one write. `change` must not call the server.
    #[track_caller]
    pub fn edit(&self, resource: &str, name: &str, change: impl FnOnce(&mut Value)) -> Value {
        let key = self.key(resource, name);
        self.write(|store| {
            let mut object = Arc::unwrap_or_clone(store.get(&key)?);
            change(&mut object);
            store.update(&key, object)
        })
    }

    /// Deletes as a client does: finalizers, and a pod's grace period, leave it terminating.
    #[track_caller]
    pub fn delete(&self, resource: &str, name: &str) {
        let key = self.key(resource, name);
        self.write(|store| store.delete(&key, &Value::Null));
    }

    /// Takes an object away at once, whatever holds it.
    #[track_caller]
    pub fn remove(&self, resource: &str, name: &str) {
        let key = self.key(resource, name);
        self.write(|store| store.remove(&key));
    }

    #[track_caller]
    pub(crate) fn key(&self, resource: &str, name: &str) -> Key {
        Key::new(Kind::called(resource), &self.namespace, name)
    }

    #[track_caller]
    fn write(&self, change: impl FnOnce(&mut Store) -> Result<Value>) -> Value {
        match self.cluster.write(change) {
            Ok(object) => object,
            Err(refusal) => panic!("{}", refusal.message),
        }
    }
}

/// The documents of a YAML text.
#[track_caller]
pub fn parse_yaml(yaml: &str) -> Vec<Value> {
    match serde_saphyr::from_multiple(yaml) {
        Ok(documents) => documents,
        Err(error) => panic!("reading YAML: {error}"),
    }
}
