//! A request's fields, read as loosely as the control plane writes them.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

use super::answer::Failure;

#[derive(Default)]
pub struct Fields(pub Map<String, Value>);

impl Fields {
    /// Anything but an object counts as an empty one.
    pub fn of(value: Value) -> Self {
        match value {
            Value::Object(fields) => Self(fields),
            _ => Self::default(),
        }
    }

    pub fn get(&self, name: &str) -> &Value {
        self.0.get(name).unwrap_or(&Value::Null)
    }

    pub fn take(&mut self, name: &str) -> Value {
        self.0.remove(name).unwrap_or_default()
    }

    /// A string as it is, unless it is blank.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.get(name).as_str().filter(|text| !text.trim().is_empty())
    }

    pub fn required(&self, name: &str) -> Result<&str, Failure> {
        self.text(name).ok_or_else(|| Failure::invalid(format!("{name} is missing or blank")))
    }

    pub fn is_true(&self, name: &str) -> bool {
        *self.get(name) == true
    }

    /// Whole seconds from a number or a numeric string. Anything else asks for the default.
    pub fn seconds(&self, name: &str) -> Option<f64> {
        let value = self.get(name);
        let seconds = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok())?;
        Some(seconds.trunc()).filter(|seconds| seconds.is_finite() && *seconds > 0.0)
    }

    pub fn list(&self, name: &str) -> Vec<String> {
        self.get(name).as_array().into_iter().flatten().filter_map(stringify).collect()
    }

    pub fn table(&self, name: &str) -> BTreeMap<String, String> {
        let entries = self.get(name).as_object().into_iter().flatten();
        entries.filter_map(|(name, value)| Some((name.clone(), stringify(value)?))).collect()
    }
}

/// Booleans are spelt as in Python, since that is what scripts have been given so far.
fn stringify(value: &Value) -> Option<String> {
    Some(match value {
        Value::Null => return None,
        Value::String(text) => text.clone(),
        Value::Bool(true) => "True".into(),
        Value::Bool(false) => "False".into(),
        other => other.to_string(),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_timeout_is_a_whole_positive_number_or_the_default() {
        let seconds = |value| Fields::of(json!({ "t": value })).seconds("t");
        assert_eq!([json!(7), json!(7.9), json!(" 7 ")].map(seconds), [Some(7.0); 3]);
        let junk = [json!(0), json!(-1), json!(0.5), json!("soon"), json!("inf"), json!(null)];
        assert_eq!(junk.map(seconds), [None; 6]);
    }
}
