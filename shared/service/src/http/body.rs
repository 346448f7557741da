//! Request bodies, within a size and a time.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use bytes::Bytes;
use http_body_util::BodyExt;

use super::ApiError;
use crate::Size;

const STALL_TIMEOUT: Duration = Duration::from_secs(60);
/// Closing a socket with unread bytes resets it, and a client that is still sending would see the
/// reset in place of the 413. So an oversized body is read and dropped, for this long.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(5);

/// Reads a whole body of at most `limit` bytes: 413 if it is larger, 408 if it stalls for a minute.
pub async fn read_body(mut body: Body, limit: usize) -> Result<Bytes, ApiError> {
    let mut bytes = Vec::new();
    while bytes.len() as u64 + body.size_hint().lower() <= limit as u64 {
        match tokio::time::timeout(STALL_TIMEOUT, body.frame()).await {
            Ok(None) => return Ok(bytes.into()),
            Ok(Some(Ok(frame))) => bytes.extend_from_slice(&frame.into_data().unwrap_or_default()),
            Ok(Some(Err(error))) => {
                return Err(ApiError::bad_request(format!("reading the body: {error}")));
            }
            Err(_) => {
                let message = "the body stopped arriving for a minute";
                return Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, message));
            }
        }
    }
    drop(bytes);
    let discard = async { while let Some(Ok(_)) = body.frame().await {} };
    let _ = tokio::time::timeout(DISCARD_TIMEOUT, discard).await;
    let message = format!("the body is larger than the limit of {}", Size(limit as u64));
    Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message))
}
