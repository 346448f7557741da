//! A request as the API server understands it, which is also its entry in the log.

use std::fmt;
use std::time::Instant;

use http::Method;
use http::request::Parts;
use serde_json::Value;

use crate::fields;
use crate::rbac::Access;
use crate::refusal::Result;
use crate::selector::Selector;

/// One request. It displays as `delete deployments agent-a`.
#[derive(Clone, Debug)]
pub struct Request {
    /// When its head arrived.
    pub at: Instant,
    /// Such as `system:serviceaccount:agents:gateway`; empty if the token was refused.
    pub user: String,
    /// The bearer token that came with it.
    pub token: String,
    /// The RBAC verb: `get`, `list`, `watch`, `create`, `update`, `patch`, `delete` or
    /// `deletecollection`.
    pub verb: &'static str,
    /// Such as `v1` or `apps/v1`.
    pub api_version: String,
    /// Such as `pods` or `pods/exec`; empty for discovery.
    pub resource: String,
    /// Empty for the whole cluster.
    pub namespace: String,
    /// From the path, the field selector, or the body of a create; else empty.
    pub name: String,
    /// The URL's path.
    pub path: String,
    /// The URL's query, decoded.
    pub query: Vec<(String, String)>,
    /// The body; null if there was none.
    pub body: Value,
    /// The status of the reply, once there is one.
    pub status: Option<u16>,
}

impl Request {
    pub(crate) fn parse(head: &Parts, at: Instant, body: Value) -> Self {
        let path = head.uri.path().to_owned();
        let decoded = percent_encoding::percent_decode_str(&path).decode_utf8_lossy();
        let segments: Vec<_> = decoded.split('/').filter(|part| !part.is_empty()).collect();
        let (api_version, rest) = match &segments[..] {
            ["api", version, rest @ ..] => ((*version).to_owned(), rest),
            ["apis", group, version, rest @ ..] => (format!("{group}/{version}"), rest),
            _ => (String::new(), &[][..]),
        };
        let (namespace, rest) = match rest {
            ["namespaces", namespace, rest @ ..] if !rest.is_empty() => (*namespace, rest),
            rest => ("", rest),
        };
        let (resource, name) = match rest {
            [] => (String::new(), ""),
            [plural] => ((*plural).to_owned(), ""),
            [plural, name, below @ ..] => ([&[*plural], below].concat().join("/"), *name),
        };
        let query = url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
        let authorization = head.headers.get("authorization").and_then(|it| it.to_str().ok());
        let token = authorization.and_then(|it| it.strip_prefix("Bearer ")).unwrap_or_default();
        let mut request = Self {
            at,
            user: String::new(),
            token: token.to_owned(),
            verb: "",
            api_version,
            resource,
            namespace: namespace.to_owned(),
            name: name.to_owned(),
            path: path.clone(),
            query: query.into_owned().collect(),
            body,
            status: None,
        };
        request.classify(&head.method);
        request
    }

    fn classify(&mut self, method: &Method) {
        let collection = self.name.is_empty() && !self.resource.is_empty();
        self.verb = match *method {
            Method::GET if collection && self.flag("watch") => "watch",
            Method::GET if collection => "list",
            Method::GET => "get",
            Method::POST => "create",
            Method::PUT => "update",
            Method::PATCH => "patch",
            Method::DELETE if collection => "deletecollection",
            Method::DELETE => "delete",
            _ => "unknown",
        };
        let selector = self.selector().ok();
        let name = match self.verb {
            "list" | "watch" => selector.as_ref().and_then(Selector::name).unwrap_or_default(),
            "create" if collection => fields::name(&self.body),
            _ => return,
        };
        self.name = name.to_owned();
    }

    /// Every value of a query parameter, such as an exec's `command`.
    pub fn params(&self, name: &str) -> Vec<&str> {
        self.query.iter().filter(|(key, _)| key == name).map(|(_, value)| value.as_str()).collect()
    }

    /// The first value of a query parameter; empty if there is none.
    pub fn param(&self, name: &str) -> &str {
        self.params(name).first().copied().unwrap_or_default()
    }

    /// Whether it asks for a change to a stored object.
    pub fn is_write(&self) -> bool {
        matches!(self.verb, "create" | "update" | "patch" | "delete" | "deletecollection")
            && self.resource != crate::kinds::REVIEWS.plural
            && !self.is_dry_run()
    }

    pub(crate) fn is_dry_run(&self) -> bool {
        self.param("dryRun") == "All" || self.body["dryRun"][0] == "All"
    }

    pub(crate) fn flag(&self, name: &str) -> bool {
        matches!(self.param(name), "true" | "1")
    }

    pub(crate) fn selector(&self) -> Result<Selector> {
        Selector::parse(self.param("labelSelector"), self.param("fieldSelector"))
    }

    /// The resource apart from its subresource, which may be empty.
    pub(crate) fn split_resource(&self) -> (&str, &str) {
        self.resource.split_once('/').unwrap_or((&self.resource, ""))
    }

    pub(crate) fn access(&self) -> Access<'_> {
        // The authoriser does not read bodies, so `resourceNames` never allows a plain create.
        let unnamed = self.verb == "create" && self.split_resource().1.is_empty();
        Access {
            verb: self.verb,
            group: self.api_version.split_once('/').map_or("", |(group, _)| group),
            resource: &self.resource,
            namespace: &self.namespace,
            name: if unnamed { "" } else { &self.name },
        }
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = if self.resource.is_empty() { &self.path } else { &self.resource };
        f.write_str(format!("{} {what} {}", self.verb, self.name).trim_end())
    }
}
