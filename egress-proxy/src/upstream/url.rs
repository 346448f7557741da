//! `UPSTREAM_URL`.

use outrigger_service::settings::{FromSetting, one_of};
use percent_encoding::percent_decode_str;

use crate::parse::Malformed;
use crate::target::Target;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scheme {
    Http,
    /// HTTP, inside TLS to the proxy.
    Https,
    Socks5,
}

impl FromSetting for Scheme {
    const HINT: &'static str = "SCHEME";

    fn from_setting(text: &str) -> Result<Self, String> {
        use Scheme::{Http, Https, Socks5};
        one_of(text, &[("http", Http), ("https", Https), ("socks5", Socks5), ("socks5h", Socks5)])
    }
}

#[derive(Debug, PartialEq)]
pub struct Endpoint {
    pub scheme: Scheme,
    pub target: Target,
}

/// Opaque bytes. It has no `Debug`, so it can't slip into a log.
pub struct Login {
    pub username: Vec<u8>,
    pub password: Vec<u8>,
}

/// The login runs to the last `@`, so a password may hold `/`, `#`, `?` and `@` unescaped. A URL
/// parser would take a part of such a password for the host.
pub fn parse(url: &str) -> Result<(Endpoint, Option<Login>), Malformed> {
    const NO_SCHEME: Malformed = Malformed("start it with http://, https:// or socks5://");
    let (scheme, rest) = url.trim().split_once("://").ok_or(NO_SCHEME)?;
    let scheme = Scheme::from_setting(scheme).map_err(|_| NO_SCHEME)?;
    let (login, authority) = rest.rsplit_once('@').unwrap_or(("", rest));
    let default_port = match scheme {
        Scheme::Http => 80,
        Scheme::Https => 443,
        Scheme::Socks5 => 1080,
    };
    let target = Target::parse(authority.trim_end_matches('/'), Some(default_port))?;
    let (username, password) = login.split_once(':').unwrap_or((login, ""));
    let [username, password] = [username, password].map(|part| percent_decode_str(part).collect());
    let login = (!login.is_empty()).then_some(Login { username, password });
    Ok((Endpoint { scheme, target }, login))
}

#[cfg(test)]
mod tests {
    use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
    use proptest::prelude::*;

    use super::*;
    use crate::target::tests::any_target;

    #[test]
    fn each_scheme_has_its_port() {
        for (url, port) in [("http://a", 80), ("HTTPS://a/", 443), ("socks5h://[::1]", 1080)] {
            let (endpoint, login) = parse(url).unwrap();
            assert_eq!((endpoint.target.port, login.is_none()), (port, true));
        }
        for url in ["a:80", "ftp://a", "http://", "http://a:80/path", "http://user:password"] {
            assert!(parse(url).is_err(), "{url}");
        }
    }

    proptest! {
        #[test]
        fn an_escaped_login_may_hold_any_byte(user: Vec<u8>, password: Vec<u8>, target in any_target()) {
            let [u, p] = [&user, &password].map(|part| percent_encode(part, NON_ALPHANUMERIC));
            let (endpoint, login) = parse(&format!("https://{u}:{p}@{target}")).unwrap();
            let login = login.unwrap();
            prop_assert_eq!((endpoint.target, login.username, login.password), (target, user, password));
        }

        #[test]
        fn a_raw_password_is_never_taken_for_the_host(password in "[a-z@:/#?\\\\ é]{0,12}") {
            let (endpoint, login) = parse(&format!("http://me:{password}@gate.example:7000/")).unwrap();
            prop_assert_eq!(endpoint.target.to_string(), "gate.example:7000");
            prop_assert_eq!(login.unwrap().password, password.into_bytes());
        }
    }
}
