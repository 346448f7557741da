//! The last record of a run.

use serde::Serialize;

use crate::Outcome;

/// How a run ended, and how long it took.
#[derive(Clone, Debug, Serialize)]
pub struct Record {
    /// How it ended.
    #[serde(flatten)]
    pub outcome: Outcome,
    /// From admission to the end.
    pub duration_ms: u64,
}

impl Record {
    /// One word for metrics and the audit log.
    pub(crate) fn verdict(&self) -> &'static str {
        match self.outcome {
            Outcome { timed_out: true, .. } => "timed_out",
            Outcome { cancelled: true, .. } => "cancelled",
            Outcome { error: Some(_), .. } => "error",
            Outcome { exit: 0, .. } => "ok",
            _ => "failed",
        }
    }
}
