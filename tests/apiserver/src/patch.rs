//! Merge patches, strategic merge patches and JSON patches.

use serde_json::{Map, Value, json};

use crate::fields::{items, text};
use crate::refusal::{Refusal, Result};

/// A merge patch (RFC 7386).
pub(crate) fn merge(target: &mut Value, patch: &Value) {
    overlay(target, patch, false);
}

/// A strategic merge patch: as [`merge`], but the well-known lists are merged by their keys.
pub(crate) fn strategic(target: &mut Value, patch: &Value) {
    overlay(target, patch, true);
}

fn overlay(target: &mut Value, patch: &Value, strategic: bool) {
    let Some(changes) = patch.as_object() else {
        return target.clone_from(patch);
    };
    let mut fields = match target.take() {
        Value::Object(fields) if !(strategic && patch["$patch"] == "replace") => fields,
        _ => Map::new(),
    };
    for (name, change) in changes.iter().filter(|(name, _)| !(strategic && name.starts_with('$'))) {
        if change.is_null() {
            fields.remove(name);
            continue;
        }
        let field = fields.entry(name).or_insert(Value::Null);
        match merge_key(name, change).filter(|_| strategic) {
            Some(key) => *field = merge_lists(items(field), items(change), key),
            None => overlay(field, change, strategic),
        }
    }
    *target = Value::Object(fields);
}

fn merge_key(field: &str, list: &Value) -> Option<&'static str> {
    let first = list.as_array()?.first()?;
    match field {
        "containers" | "initContainers" | "volumes" | "env" | "imagePullSecrets" => Some("name"),
        "volumeMounts" => Some("mountPath"),
        "conditions" => Some("type"),
        "ownerReferences" => Some("uid"),
        "ports" => ["containerPort", "port"].into_iter().find(|key| !first[key].is_null()),
        _ => None,
    }
}

fn merge_lists(old: &[Value], changes: &[Value], key: &str) -> Value {
    let mut merged = old.to_vec();
    for change in changes {
        let found = merged.iter().position(|item| item[key] == change[key]);
        let at = found.unwrap_or_else(|| {
            merged.push(json!({}));
            merged.len() - 1
        });
        if change["$patch"] == "delete" {
            merged.remove(at);
        } else {
            strategic(&mut merged[at], change);
        }
    }
    merged.into()
}

/// A JSON patch (RFC 6902).
pub(crate) fn json(target: &mut Value, operations: &Value) -> Result<()> {
    let not_a_list = || Refusal::new(400, "a JSON patch is a list of operations");
    for operation in operations.as_array().ok_or_else(not_a_list)? {
        let failed = || Refusal::new(422, format!("the operation {operation} failed"));
        operate(target, operation).ok_or_else(failed)?;
    }
    Ok(())
}

fn operate(target: &mut Value, operation: &Value) -> Option<()> {
    let (path, from) = (text(&operation["path"]), text(&operation["from"]));
    let value = operation["value"].clone();
    let value = match text(&operation["op"]) {
        "test" => return (*target.pointer(path).unwrap_or(&Value::Null) == value).then_some(()),
        "remove" => return remove(target, path).map(drop),
        "add" => value,
        "replace" => remove(target, path).and(Some(value))?,
        "move" => remove(target, from)?,
        "copy" => target.pointer(from)?.clone(),
        _ => return None,
    };
    match parent(target, path)? {
        (Value::Object(fields), name) => drop(fields.insert(name, value)),
        (Value::Array(list), index) if index == "-" => list.push(value),
        (Value::Array(list), index) => {
            list.insert(index.parse().ok().filter(|at| *at <= list.len())?, value);
        }
        _ => return None,
    }
    Some(())
}

fn remove(target: &mut Value, path: &str) -> Option<Value> {
    match parent(target, path)? {
        (Value::Object(fields), name) => fields.remove(&name),
        (Value::Array(list), index) => {
            Some(list.remove(index.parse().ok().filter(|at| *at < list.len())?))
        }
        _ => None,
    }
}

fn parent<'a>(target: &'a mut Value, path: &str) -> Option<(&'a mut Value, String)> {
    let (parent, last) = path.rsplit_once('/')?;
    Some((target.pointer_mut(parent)?, last.replace("~1", "/").replace("~0", "~")))
}
