//! What a model is told of the tools, and the small liberties that it may take with them.

use outrigger_service::Size;
use rmcp::model::{JsonObject, Tool};
use serde_json::Value;

use crate::settings::Limits;
use crate::workspace::Workspace;

/// Names that other sandboxes have taught models, and ours for the same thing.
const ALIASES: [(&str, &str); 4] = [
    ("file_path", "path"),
    ("timeout", "timeout_seconds"),
    ("old_string", "old_text"),
    ("new_string", "new_text"),
];

pub struct Catalogue(Vec<Tool>);

impl Catalogue {
    /// The descriptions give this pod's own limits.
    pub fn new(limits: &Limits, workspace: &Workspace) -> Self {
        let python_timeout = limits.python_timeout.min(limits.python_max_timeout);
        let facts = [
            ("{python_timeout}", python_timeout.as_secs_f64().to_string()),
            ("{python_max_timeout}", limits.python_max_timeout.as_secs_f64().to_string()),
            ("{command_timeout}", limits.command_timeout.as_secs_f64().to_string()),
            ("{sessions}", limits.python_sessions.to_string()),
            ("{output}", Size(limits.output_bytes as u64).to_string()),
            ("{cap}", Size(workspace.cap.limit()).to_string()),
            ("{workspace}", workspace.path().display().to_string()),
        ];
        let json = facts.into_iter().fold(include_str!("tools.json").to_owned(), |json, fact| {
            let quoted = Value::from(fact.1).to_string();
            json.replace(fact.0, &quoted[1..quoted.len() - 1])
        });
        Self(serde_json::from_str(&json).expect("tools.json lists tools"))
    }

    pub fn tools(&self) -> &[Tool] {
        &self.0
    }

    /// Leaves in `arguments` only what the tool takes, and returns the names that it does not know.
    /// `None` if there is no such tool.
    ///
    /// Some clients add arguments of their own, so an unknown one is reported and not refused.
    pub fn tidy(&self, tool: &str, arguments: &mut JsonObject) -> Option<Vec<String>> {
        let known = &self.0.iter().find(|known| known.name == tool)?.input_schema["properties"];
        arguments.retain(|_, value| !value.is_null());
        for (alias, name) in ALIASES {
            if known.get(name).is_some()
                && !arguments.contains_key(name)
                && let Some(value) = arguments.remove(alias)
            {
                arguments.insert(name.into(), value);
            }
        }
        // To JSON Schema 2.0 is an integer, and clients that keep numbers as floats send it.
        for value in arguments.values_mut().filter(|value| value.is_f64()) {
            if let Some(whole) = value.as_f64().filter(|number| *number == *number as u64 as f64) {
                *value = (whole as u64).into();
            }
        }
        let unknown = arguments.keys().filter(|name| known.get(name).is_none());
        let unknown = unknown.take(16).map(|name| name.chars().take(64).collect()).collect();
        arguments.retain(|name, _| known.get(name).is_some());
        Some(unknown)
    }
}
