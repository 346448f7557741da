//! The `UPSTREAM_*` settings. Any one of them commits the proxy to an upstream.

use std::num::NonZeroU16;
use std::path::PathBuf;

use outrigger_service::Reader;
use outrigger_service::settings::FromSetting;

use super::has_secret;
use crate::target::{Host, Target};
use crate::upstream::url::{Endpoint, Scheme};
use crate::upstream::{LoginSource, Upstream, tls, url};

const PARTS: [&str; 4] =
    ["UPSTREAM_HOST", "UPSTREAM_PORT", "UPSTREAM_PROTOCOL", "UPSTREAM_PROXY_SCHEME"];

pub fn read(reader: &mut Reader) -> Option<Upstream> {
    let url =
        reader.secret("UPSTREAM_URL", "Proxy to chain to: SCHEME://[USER:PASSWORD@]HOST:PORT");
    let from_parts = read_parts(reader);
    let username = reader.secret("UPSTREAM_USERNAME", "User name at the upstream, not encoded");
    let password = reader.secret("UPSTREAM_PASSWORD", "Password at the upstream, not encoded");
    let ca_help = "PEM certificates to trust for an https upstream, in place of the public ones";
    let ca_file = reader.optional::<PathBuf>("UPSTREAM_CA_FILE", ca_help);
    check_completeness(reader);

    let mut login = username.map(|username| LoginSource::Parts { username, password });
    let endpoint = match url {
        None => from_parts?,
        Some(url) => {
            let parsed = url::parse(&url.get());
            let (endpoint, in_url) =
                parsed.map_err(|why| reader.reject("UPSTREAM_URL", why)).ok()?;
            if in_url.is_some() && login.is_some() {
                reader.reject("UPSTREAM_USERNAME", "set it or a login in UPSTREAM_URL, not both");
            }
            login.get_or_insert(LoginSource::Url(url));
            endpoint
        }
    };
    let tls = if endpoint.scheme == Scheme::Https {
        let tls = tls::Connector::new(&endpoint.target.host, ca_file.as_deref());
        Some(tls.map_err(|error| reader.reject(error.setting(), error)).ok()?)
    } else {
        if ca_file.is_some() {
            reader
                .reject("UPSTREAM_CA_FILE", "it has no use unless the upstream's scheme is https");
        }
        None
    };
    let upstream = Upstream { endpoint, login, tls };
    if let Err(error) = upstream.login() {
        reader.reject("UPSTREAM_USERNAME", error);
    }
    Some(upstream)
}

fn read_parts(reader: &mut Reader) -> Option<Endpoint> {
    let host = reader.optional::<Host>("UPSTREAM_HOST", "Host of the proxy to chain to");
    let port = reader.optional::<NonZeroU16>("UPSTREAM_PORT", "Its port");
    let protocol = reader.optional::<Scheme>("UPSTREAM_PROTOCOL", "http (the default) or socks5");
    let scheme_help = "http, socks5, or https for TLS to the upstream";
    let scheme = match (reader.optional("UPSTREAM_PROXY_SCHEME", scheme_help), protocol) {
        (Some(Scheme::Https), Some(Scheme::Http)) => Scheme::Https,
        (Some(scheme), Some(protocol)) if scheme != protocol => {
            reader.reject("UPSTREAM_PROXY_SCHEME", "it contradicts UPSTREAM_PROTOCOL");
            scheme
        }
        (scheme, protocol) => scheme.or(protocol).unwrap_or(Scheme::Http),
    };
    Some(Endpoint { scheme, target: Target { host: host?, port: port?.get() } })
}

/// Going direct because a variable was missed would give away the pod's own address.
fn check_completeness(reader: &mut Reader) {
    let part = PARTS.into_iter().find(|name| reader.is_set(name));
    let others = ["UPSTREAM_USERNAME", "UPSTREAM_PASSWORD", "UPSTREAM_CA_FILE"];
    let other = others.into_iter().find(|name| has_secret(reader, name));
    if has_secret(reader, "UPSTREAM_URL") {
        if let Some(part) = part {
            reader.reject(part, "set it or UPSTREAM_URL, not both");
        }
    } else if let Some(given) = part.or(other) {
        for needed in ["UPSTREAM_HOST", "UPSTREAM_PORT"] {
            if !reader.is_set(needed) {
                reader.reject(needed, format!("it is needed, since {given} is set"));
            }
        }
    }
    if has_secret(reader, "UPSTREAM_PASSWORD") && !has_secret(reader, "UPSTREAM_USERNAME") {
        reader.reject("UPSTREAM_USERNAME", "it is needed, since UPSTREAM_PASSWORD is set");
    }
}

impl FromSetting for Host {
    const HINT: &'static str = "HOST";

    fn from_setting(text: &str) -> Result<Self, String> {
        Self::parse(text).map_err(|_| "use a name or an address, with no scheme or port".into())
    }
}
