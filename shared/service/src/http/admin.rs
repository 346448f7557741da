//! `/healthz`, `/readyz` and `/metrics`.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;

use crate::Service;

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The answer, if `path` is one of the three.
pub(super) fn answer(service: &Service, path: &str) -> Option<Response> {
    Some(match path.trim_end_matches('/') {
        "/healthz" => Json(json!({ "status": "ok" })).into_response(),
        "/readyz" => service.readiness(),
        "/metrics" => {
            ([(header::CONTENT_TYPE, OPENMETRICS)], service.metrics.encode()).into_response()
        }
        _ => return None,
    })
}

impl Service {
    /// The answer of `/readyz`: 200, or 503 with what is pending.
    pub fn readiness(&self) -> Response {
        let mut pending = self.health.reasons();
        if self.shutdown.has_begun() {
            pending.push("shutdown: draining".to_owned());
        }
        if pending.is_empty() {
            return Json(json!({ "status": "ready" })).into_response();
        }
        let body = json!({ "status": "unready", "pending": pending });
        (StatusCode::SERVICE_UNAVAILABLE, Json(body)).into_response()
    }
}
