//! Reading the fields that all objects share.

use std::time::{Duration, SystemTime};

use serde_json::Value;

/// A string field; empty if it is absent.
pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// A list field; empty if it is absent.
pub(crate) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// The entries of a map field; none if it is absent.
pub(crate) fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

pub(crate) fn name(object: &Value) -> &str {
    text(&object["metadata"]["name"])
}

pub(crate) fn uid(object: &Value) -> &str {
    text(&object["metadata"]["uid"])
}

pub(crate) fn owners(object: &Value) -> &[Value] {
    items(&object["metadata"]["ownerReferences"])
}

pub(crate) fn finalizers(object: &Value) -> &[Value] {
    items(&object["metadata"]["finalizers"])
}

pub(crate) fn has_finalizer(object: &Value, finalizer: &str) -> bool {
    finalizers(object).iter().any(|held| held == finalizer)
}

/// Adds or removes a finalizer.
pub(crate) fn set_finalizer(object: &mut Value, finalizer: &str, wanted: bool) {
    if has_finalizer(object, finalizer) != wanted {
        let others = finalizers(object).iter().filter(|held| *held != finalizer).cloned();
        object["metadata"]["finalizers"] = others.chain(wanted.then(|| finalizer.into())).collect();
    }
}

pub(crate) fn is_terminating(object: &Value) -> bool {
    object["metadata"]["deletionTimestamp"].is_string()
}

/// The time `seconds` from now, as the API writes it.
pub(crate) fn timestamp(seconds: u64) -> String {
    let time = SystemTime::now() + Duration::from_secs(seconds);
    humantime::format_rfc3339_seconds(time).to_string()
}
