//! Keeps web pages, and names rebound to loopback, away from the API.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};

use super::ApiError;
use crate::settings::FromSetting;

/// One entry of `ALLOWED_ORIGINS`.
#[derive(Clone)]
pub(crate) enum AllowedOrigin {
    Any,
    /// A host name, on any scheme and port.
    Host(String),
    Exact {
        origin: String,
        host: String,
    },
}

impl FromSetting for AllowedOrigin {
    fn from_setting(text: &str) -> Result<Self, String> {
        let text = text.trim_end_matches('/').to_ascii_lowercase();
        let entry = match text.split_once("://") {
            _ if text == "*" => Some(Self::Any),
            _ if text.contains('*') => None,
            Some((scheme, authority)) => host_of(authority).map(|host| {
                // Browsers leave the default port out.
                let default_port = if scheme == "https" { ":443" } else { ":80" };
                Self::Exact { origin: text.trim_end_matches(default_port).to_owned(), host }
            }),
            None => host_of(&text).map(Self::Host),
        };
        entry.ok_or_else(|| "use an origin like https://app.example, a host name, or *".into())
    }
}

/// Refuses a foreign `Origin`. Returns the origin if it is listed, and so may read the reply.
pub(super) fn check_origin(
    allowed: &[AllowedOrigin],
    headers: &HeaderMap,
) -> Result<Option<HeaderValue>, ApiError> {
    let Some(value) = headers.get(header::ORIGIN) else { return Ok(None) };
    let offered = String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase();
    let host = offered.split_once("://").and_then(|(_, authority)| host_of(authority));
    let listed = allowed.iter().any(|entry| match entry {
        AllowedOrigin::Any => true,
        AllowedOrigin::Host(name) => host.as_ref() == Some(name),
        AllowedOrigin::Exact { origin, .. } => *origin == offered,
    });
    if listed || host.is_some_and(|host| is_loopback(&host)) {
        Ok(listed.then(|| value.clone()))
    } else {
        Err(foreign("Origin", &offered))
    }
}

/// Refuses a foreign `Host`.
pub(super) fn check_host(allowed: &[AllowedOrigin], headers: &HeaderMap) -> Result<(), ApiError> {
    // Browsers always send one, so a request without it is no rebinding.
    let Some(value) = headers.get(header::HOST) else { return Ok(()) };
    let offered = String::from_utf8_lossy(value.as_bytes());
    let known = host_of(&offered).is_some_and(|name| {
        is_loopback(&name)
            || allowed.iter().any(|entry| match entry {
                AllowedOrigin::Any => true,
                AllowedOrigin::Host(host) | AllowedOrigin::Exact { host, .. } => *host == name,
            })
    });
    if known { Ok(()) } else { Err(foreign("Host", &offered)) }
}

fn host_of(authority: &str) -> Option<String> {
    let parsed: Authority = authority.parse().ok().filter(|_| !authority.contains('@'))?;
    Some(parsed.host().trim_end_matches('.').to_ascii_lowercase())
}

fn is_loopback(host: &str) -> bool {
    IpAddr::from_setting(host).is_ok_and(|ip| ip.to_canonical().is_loopback())
}

fn foreign(header: &str, value: &str) -> ApiError {
    let message = format!("the {header} {value:?} is foreign; add it to ALLOWED_ORIGINS");
    ApiError::new(StatusCode::FORBIDDEN, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allowed() -> Vec<AllowedOrigin> {
        Vec::from_setting("https://App.example:443/, agent.svc").unwrap()
    }

    fn headers(name: header::HeaderName, value: &'static str) -> HeaderMap {
        [(name, HeaderValue::from_static(value))].into_iter().collect()
    }

    #[test]
    fn origins() {
        let check = |origin| check_origin(&allowed(), &headers(header::ORIGIN, origin));
        for origin in ["http://localhost:3000", "http://[::1]", "http://127.0.0.1:1"] {
            assert_eq!(check(origin).unwrap(), None, "{origin}");
        }
        for origin in ["https://app.example", "http://agent.svc:8080"] {
            assert_eq!(check(origin).unwrap().unwrap(), origin);
        }
        for origin in ["null", "http://app.example", "http://localhost.example", "http://a@[::1]"] {
            assert_eq!(check(origin).unwrap_err().status, 403, "{origin}");
        }
    }

    #[test]
    fn hosts() {
        let check = |host| check_host(&allowed(), &headers(header::HOST, host)).is_ok();
        for host in ["LOCALHOST:80", "localhost.", "[::1]:1", "app.example:1", "agent.svc"] {
            assert!(check(host), "{host}");
        }
        for host in ["", "other.example", "127.0.0.1.example", "0.0.0.0:80"] {
            assert!(!check(host), "{host}");
        }
    }
}
