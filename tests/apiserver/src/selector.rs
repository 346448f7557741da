//! Label and field selectors.

use serde_json::Value;

use crate::refusal::{Refusal, Result};
use crate::validate::{is_label_key, is_label_value};

/// The fields that the served kinds can be selected by.
const FIELDS: &[&str] = &[
    "metadata.name",
    "metadata.namespace",
    "spec.nodeName",
    "status.phase",
    "involvedObject.kind",
    "involvedObject.name",
    "involvedObject.namespace",
    "involvedObject.uid",
    "reason",
    "type",
];

/// What a list or a watch asks for.
#[derive(Debug)]
pub(crate) struct Selector {
    labels: Vec<Term>,
    fields: Vec<Term>,
}

#[derive(Debug)]
struct Term {
    key: String,
    /// `None` asks only whether the key is there.
    values: Option<Vec<String>>,
    negated: bool,
}

impl Selector {
    pub fn parse(labels: &str, fields: &str) -> Result<Self> {
        let selector = Self { labels: terms(labels), fields: terms(fields) };
        for Term { key, values, .. } in &selector.labels {
            if !is_label_key(key) || !values.iter().flatten().all(|value| is_label_value(value)) {
                return Err(Refusal::new(400, format!("unable to parse requirement: {labels:?}")));
            }
        }
        match selector.fields.iter().find(|term| !FIELDS.contains(&term.key.as_str())) {
            Some(term) => {
                Err(Refusal::new(400, format!("field label not supported: {}", term.key)))
            }
            None => Ok(selector),
        }
    }

    pub fn matches(&self, object: &Value) -> bool {
        let field = |key: &str| key.split('.').fold(object, |value, part| &value[part]).as_str();
        let labels = &object["metadata"]["labels"];
        self.labels.iter().all(|term| term.accepts(labels[&term.key].as_str()))
            && self.fields.iter().all(|term| term.accepts(field(&term.key).or(Some(""))))
    }

    /// The one name that it asks for, which RBAC takes as the name of the request.
    pub fn name(&self) -> Option<&str> {
        let term = self.fields.iter().find(|term| term.key == "metadata.name" && !term.negated)?;
        Some(term.values.as_ref()?.first()?)
    }
}

impl Term {
    fn parse(text: &str) -> Self {
        let operators = [(" notin ", true), (" in ", false), ("!=", true), ("==", false)];
        for (operator, negated) in operators.into_iter().chain([("=", false)]) {
            if let Some((key, values)) = text.split_once(operator) {
                let values = values.trim().trim_matches(['(', ')']).split(',');
                let values = Some(values.map(|value| value.trim().to_owned()).collect());
                return Self { key: key.trim().to_owned(), values, negated };
            }
        }
        let key = text.trim_start_matches('!').to_owned();
        Self { key, values: None, negated: text.starts_with('!') }
    }

    fn accepts(&self, found: Option<&str>) -> bool {
        let listed = |found| self.values.as_ref().is_none_or(|all| all.iter().any(|v| v == found));
        found.is_some_and(listed) != self.negated
    }
}

fn terms(text: &str) -> Vec<Term> {
    let mut in_set = false;
    let terms = text.split(|character| {
        in_set = character == '(' || in_set && character != ')';
        character == ',' && !in_set
    });
    terms.map(str::trim).filter(|term| !term.is_empty()).map(Term::parse).collect()
}
