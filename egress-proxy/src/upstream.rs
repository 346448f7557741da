//! The proxy that this one chains to.

pub mod tls;
pub mod url;

use std::io::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use outrigger_service::Secret;

use self::url::{Endpoint, Login, Scheme};
use crate::conn::{Conn, Side};
use crate::failure::{Failure, UpstreamFault};
use crate::http::response;
use crate::parse::Malformed;
use crate::socks::wire::{self, Reply};
use crate::target::Target;

pub struct Upstream {
    pub endpoint: Endpoint,
    pub login: Option<LoginSource>,
    pub tls: Option<tls::Connector>,
}

/// Where the login is read from, for each connection or request, so that it can rotate.
pub enum LoginSource {
    Parts { username: Secret, password: Option<Secret> },
    Url(Secret),
}

impl Upstream {
    pub fn speaks_http(&self) -> bool {
        self.endpoint.scheme != Scheme::Socks5
    }

    pub fn login(&self) -> Result<Option<Login>, UpstreamFault> {
        let unusable = |why| Err(UpstreamFault::Settings(Malformed(why)));
        let login = match &self.login {
            None => None,
            Some(LoginSource::Parts { username, password }) => {
                let bytes = |secret: &Secret| secret.get().as_bytes().to_vec();
                let password = password.as_ref().map(bytes).unwrap_or_default();
                Some(Login { username: bytes(username), password })
            }
            Some(LoginSource::Url(url)) => match url::parse(&url.get()) {
                Ok((endpoint, login)) if endpoint == self.endpoint => login,
                // One proxy's login must not be shown to another.
                _ => return unusable("more than the login changed in UPSTREAM_URL_FILE; restart"),
            },
        };
        let too_long = |login: &Login| login.username.len().max(login.password.len()) > 255;
        if !self.speaks_http() && login.as_ref().is_some_and(too_long) {
            return unusable("SOCKS5 takes at most 255 bytes each of user name and password");
        }
        Ok(login)
    }

    /// Adds the `Proxy-Authorization` line, if there is a login, to a head for this upstream.
    pub fn authorize(&self, head: &mut Vec<u8>) -> Result<(), UpstreamFault> {
        if let Some(Login { username, password }) = self.login()? {
            let token = BASE64_STANDARD.encode([username, password].join(&b':'));
            let _ = write!(head, "Proxy-Authorization: Basic {token}\r\n");
        }
        Ok(())
    }

    /// Turns a fresh connection into a tunnel. Bytes that came behind the answer stay in `conn`.
    pub async fn tunnel(
        &self,
        conn: &mut Conn,
        target: &Target,
        head_bytes: usize,
    ) -> Result<(), Failure> {
        if !self.speaks_http() {
            return self.socks_tunnel(conn, target).await;
        }
        let mut head = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n").into_bytes();
        self.authorize(&mut head)?;
        head.extend_from_slice(b"\r\n");
        conn.stream.write(&head).await?;
        // The rest of the answer is dropped: an error page may quote the login.
        match conn.source().parse(head_bytes, response::final_status).await? {
            200..300 => Ok(()),
            status => Err(failure_for(status)),
        }
    }

    async fn socks_tunnel(&self, conn: &mut Conn, target: &Target) -> Result<(), Failure> {
        let login = self.login()?;
        let mut source = conn.source();
        let stream = source.stream;
        stream.write(wire::greeting(login.is_some())).await?;
        match (source.parse(wire::MAX_BYTES, wire::parse_method).await?, login) {
            (wire::NO_LOGIN, _) => {}
            (wire::PASSWORD, Some(login)) => {
                stream.write(&wire::login(&login)).await?;
                if !source.parse(wire::MAX_BYTES, wire::parse_login_reply).await? {
                    return Err(UpstreamFault::Login.into());
                }
            }
            (wire::PASSWORD | wire::NO_METHOD, _) => return Err(UpstreamFault::Login.into()),
            _ => {
                let why = Malformed("it chose a SOCKS method that was not offered");
                return Err(Failure::Malformed(Side::Remote, why));
            }
        }
        stream.write(&wire::request(target)).await?;
        match source.parse(wire::MAX_BYTES, wire::parse_reply).await? {
            Reply::SUCCEEDED => Ok(()),
            reply => Err(Failure::UpstreamReply(reply)),
        }
    }
}

/// What an HTTP upstream's own error status means here. Its 407 is not the client's to answer.
pub fn failure_for(status: u16) -> Failure {
    if status == 407 { UpstreamFault::Login.into() } else { Failure::UpstreamStatus(status) }
}
