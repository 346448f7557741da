//! Errors, in the form of the API's `Status`.

use serde_json::{Value, json};

use crate::store::Key;

pub(crate) type Result<T> = std::result::Result<T, Refusal>;

/// Why a request was not carried out.
#[derive(Debug)]
pub(crate) struct Refusal {
    pub code: u16,
    reason: &'static str,
    pub message: String,
    details: Value,
}

impl Refusal {
    pub fn new(code: u16, message: impl Into<String>) -> Self {
        let reason = match code {
            400 => "BadRequest",
            401 => "Unauthorized",
            403 => "Forbidden",
            404 => "NotFound",
            405 => "MethodNotAllowed",
            409 => "Conflict",
            410 => "Expired",
            413 => "RequestEntityTooLarge",
            415 => "UnsupportedMediaType",
            422 => "Invalid",
            429 => "TooManyRequests",
            503 => "ServiceUnavailable",
            504 => "Timeout",
            _ => "InternalError",
        };
        Self { code, reason, message: message.into(), details: json!({}) }
    }

    pub fn not_found(key: &Key) -> Self {
        Self::new(404, format!("{key} not found")).about(key)
    }

    pub fn already_exists(key: &Key, terminating: bool) -> Self {
        let prefix = if terminating { "object is being deleted: " } else { "" };
        let refusal = Self::new(409, format!("{prefix}{key} already exists"));
        Self { reason: "AlreadyExists", ..refusal.about(key) }
    }

    pub fn conflict(key: &Key, why: &str) -> Self {
        Self::new(409, format!("Operation cannot be fulfilled on {key}: {why}")).about(key)
    }

    pub fn invalid(key: &Key, why: &str) -> Self {
        Self::new(422, format!("{} {:?} is invalid: {why}", key.kind.name, key.name)).about(key)
    }

    fn about(self, key: &Key) -> Self {
        Self { details: key.details(), ..self }
    }

    pub fn status(&self) -> Value {
        json!({
            "kind": "Status", "apiVersion": "v1", "metadata": {}, "status": "Failure",
            "code": self.code, "reason": self.reason, "message": self.message,
            "details": self.details,
        })
    }
}
