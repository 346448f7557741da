//! The way of a request: log, faults, authentication, authorisation, then its handler.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use axum::Json;
use axum::body::{Body, to_bytes};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::request::Parts;
use hyper::body::Incoming;
use serde_json::Value;

use crate::cluster::Cluster;
use crate::kinds::{Kind, REVIEWS};
use crate::rbac::{Access, User};
use crate::refusal::{Refusal, Result};
use crate::rest::{APPLY, Call};
use crate::{Fault, Request, discovery, exec, watch};

const BODY_LIMIT: usize = 3 * 1024 * 1024;

/// Answers a request. An error closes the connection.
pub(crate) async fn handle(
    cluster: Arc<Cluster>,
    request: http::Request<Incoming>,
) -> io::Result<Response> {
    let at = Instant::now();
    let (head, body) = request.into_parts();
    let (body, unreadable) = match read_body(&head, body).await {
        Ok(body) => (body, None),
        Err(refusal) => (Value::Null, Some(refusal)),
    };
    let mut request = Request::parse(&head, at, body);
    let (entry, user, injected) = {
        let mut state = cluster.state();
        let identity = state.tokens.get(&request.token).filter(|it| it.is_valid(&state.store));
        let user = identity.map(|identity| identity.user.clone());
        request.user = user.as_ref().map(User::name).unwrap_or_default();
        state.log.push(request.clone());
        (state.log.len() - 1, user, state.faults.iter().find(|it| it.catches(&request)).cloned())
    };
    let fault = injected.as_ref().map(|injected| injected.fault);
    let disconnect = Err(io::ErrorKind::ConnectionAborted.into());
    let refusal = match fault {
        Some(Fault::Hang) => std::future::pending().await,
        Some(Fault::Disconnect) => return disconnect,
        Some(Fault::Status(code)) => Some(Refusal::new(code, "an injected fault")),
        _ => unreadable,
    };
    // A task of its own, so that the work goes on if the client leaves.
    let work = tokio::spawn(async move {
        if let Some(held) = injected.filter(|injected| injected.fault == Fault::Hold) {
            held.released.cancelled().await;
        }
        let outcome = match (refusal, user) {
            (Some(refusal), _) => Err(refusal),
            (None, None) => Err(Refusal::new(401, "Unauthorized")),
            (None, Some(user)) => route(&cluster, &user, &request, head).await,
        };
        let response = outcome.unwrap_or_else(|refusal| reply(refusal.code, refusal.status()));
        cluster.state().log[entry].status = Some(response.status().as_u16());
        response
    });
    let response = work.await?;
    if fault == Some(Fault::LoseReply) { disconnect } else { Ok(response) }
}

async fn route(
    cluster: &Arc<Cluster>,
    user: &User,
    request: &Request,
    head: Parts,
) -> Result<Response> {
    let unknown = || (StatusCode::NOT_FOUND, "404 page not found\n").into_response();
    let kinds = cluster.state().kinds.clone();
    if request.resource.is_empty() {
        let document = discovery::document(&request.path, &kinds);
        return Ok(document.map_or_else(unknown, |document| reply(200, document)));
    }
    user.authorize(&cluster.state().store, request.access())?;
    let (plural, subresource) = request.split_resource();
    let serves = |kind: &&Kind| {
        kind.plural == plural
            && kind.api_version() == request.api_version
            && (subresource.is_empty() || kind.subresources.contains(&subresource))
    };
    let Some(kind) = kinds.into_iter().find(serves) else { return Ok(unknown()) };
    if subresource == "exec" {
        user.authorize(&cluster.state().store, Access { verb: "create", ..request.access() })?;
        return exec::accept(cluster, request, head).await;
    }
    if kind == REVIEWS {
        return Ok(reply(201, user.review(&cluster.state().store, &request.body)));
    }
    if request.verb == "watch" {
        return watch::start(cluster, kind, request);
    }
    let call = Call { kind, user, request, content_type: content_type(&head) };
    let (code, body) = match request.is_write() {
        true => cluster.write(|store| call.perform(store)),
        false if request.is_dry_run() => call.perform(&mut cluster.state().store.clone()),
        false => call.perform(&mut cluster.state().store),
    }?;
    Ok(reply(code, body))
}

async fn read_body(head: &Parts, body: Incoming) -> Result<Value> {
    let bytes = to_bytes(Body::new(body), BODY_LIMIT).await;
    let bytes = bytes.map_err(|_| Refusal::new(413, format!("limit is {BODY_LIMIT}")))?;
    let unreadable = |error: String| Refusal::new(400, format!("decoding the body: {error}"));
    match content_type(head) {
        _ if bytes.is_empty() => Ok(Value::Null),
        APPLY | "application/yaml" => {
            serde_saphyr::from_slice(&bytes).map_err(|error| unreadable(error.to_string()))
        }
        json if json.is_empty() || json.ends_with("json") => {
            serde_json::from_slice(&bytes).map_err(|error| unreadable(error.to_string()))
        }
        other => Err(Refusal::new(415, format!("the body is in an unknown format: {other}"))),
    }
}

fn content_type(head: &Parts) -> &str {
    let value = head.headers.get("content-type").and_then(|value| value.to_str().ok());
    value.and_then(|value| value.split(';').next()).unwrap_or_default()
}

fn reply(code: u16, body: Value) -> Response {
    (StatusCode::from_u16(code).unwrap(), Json(body)).into_response()
}
