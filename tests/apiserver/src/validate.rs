//! The checks on names, labels and fixed fields that a client is likely to trip over.
//!
//! Schemas are not checked here.

use serde_json::Value;

use crate::fields::{entries, finalizers, is_terminating, text};
use crate::kinds::{CLAIMS, DEPLOYMENTS, PODS, ROLES, SERVICES, SNAPSHOTS};
use crate::refusal::{Refusal, Result};
use crate::store::Key;

const ANNOTATIONS_LIMIT: usize = 256 * 1024;

/// Checks an object that is about to be stored.
pub(crate) fn object(key: &Key, object: &Value) -> Result<()> {
    let (metadata, spec) = (&object["metadata"], &object["spec"]);
    let template = &spec["template"]["metadata"]["labels"];
    let annotations = || entries(&metadata["annotations"]);
    let mut selected = entries(&spec["selector"]["matchLabels"]);
    let event = key.kind.name == "Event";
    let problem = if !is_name(key) {
        "metadata.name: Invalid value: must be a lowercase RFC 1123 name"
    } else if !are_labels(&metadata["labels"]) || !are_labels(template) {
        "metadata.labels: Invalid value: at most 63 alphanumeric characters, '-', '_' or '.'"
    } else if !annotations().all(|(key, value)| is_label_key(key) && value.is_string()) {
        "metadata.annotations: Invalid value"
    } else if annotations().map(|(key, value)| key.len() + text(value).len()).sum::<usize>()
        > ANNOTATIONS_LIMIT
    {
        "metadata.annotations: Too long"
    } else if key.kind == DEPLOYMENTS && selected.any(|(key, value)| template[key] != *value) {
        "spec.template.metadata.labels: Invalid value: `selector` does not match template `labels`"
    } else if key.kind == SNAPSHOTS && spec["volumeSnapshotClassName"] == "" {
        "spec.volumeSnapshotClassName: Invalid value: must not be the empty string when set"
    } else if event && text(&object["note"]).len() > 1024 {
        "message: Invalid value: can have at most 1024 characters"
    } else {
        return Ok(());
    };
    Err(Refusal::invalid(key, problem))
}

/// Checks that a change leaves the fixed fields alone.
pub(crate) fn change(key: &Key, old: &Value, new: &Value) -> Result<()> {
    let fixed: &[&str] = match key.kind {
        kind if kind == DEPLOYMENTS => &["selector"],
        kind if kind == CLAIMS => &["accessModes", "dataSource"],
        kind if kind == SNAPSHOTS => &["source"],
        kind if kind == PODS => &["volumes", "restartPolicy"],
        _ => &[],
    };
    if let Some(field) = fixed.iter().find(|field| old["spec"][field] != new["spec"][field]) {
        return Err(Refusal::invalid(key, &format!("spec.{field}: field is immutable")));
    }
    let held = finalizers(old);
    if is_terminating(old) && finalizers(new).iter().any(|finalizer| !held.contains(finalizer)) {
        let why = "no new finalizers can be added if the object is being deleted";
        return Err(Refusal::invalid(key, why));
    }
    Ok(())
}

fn is_name(key: &Key) -> bool {
    let name = key.name.as_str();
    if key.kind.group == ROLES.group {
        !name.is_empty() && !name.contains(['/', '%'])
    } else if key.kind == SERVICES {
        name.len() <= 63 && is_dns_label(name) && name.starts_with(char::is_alphabetic)
    } else {
        is_subdomain(name)
    }
}

fn is_dns_label(text: &str) -> bool {
    is_word(text, &['-']) && !text.contains(char::is_uppercase)
}

fn is_subdomain(text: &str) -> bool {
    text.len() <= 253 && text.split('.').all(is_dns_label)
}

/// Letters and digits, with `inner` allowed between them.
fn is_word(text: &str, inner: &[char]) -> bool {
    let allowed = |character: char| character.is_ascii_alphanumeric() || inner.contains(&character);
    !text.is_empty() && text.chars().all(allowed) && text.trim_matches(inner) == text
}

fn are_labels(labels: &Value) -> bool {
    entries(labels)
        .all(|(key, value)| is_label_key(key) && value.as_str().is_some_and(is_label_value))
}

pub(crate) fn is_label_key(key: &str) -> bool {
    let (prefix, name) = key.split_once('/').map_or((None, key), |(a, b)| (Some(a), b));
    prefix.is_none_or(is_subdomain) && !name.is_empty() && is_label_value(name)
}

pub(crate) fn is_label_value(value: &str) -> bool {
    value.is_empty() || value.len() <= 63 && is_word(value, &['-', '_', '.'])
}
