//! The messages of SOCKS5 (RFC 1928) and its password login (RFC 1929), for both roles.

use std::fmt;
use std::net::IpAddr;

use crate::parse::{Cursor, Malformed, Parsed, binary};
use crate::target::{Host, Target};
use crate::upstream::url::Login;

/// The longest message, which is a login.
pub const MAX_BYTES: usize = 513;

pub const NO_LOGIN: u8 = 0;
pub const PASSWORD: u8 = 2;
pub const NO_METHOD: u8 = 0xff;

const VERSION: u8 = 5;
const LOGIN_VERSION: u8 = 1;
const CONNECT: u8 = 1;
const IPV4: u8 = 1;
const NAME: u8 = 3;
const IPV6: u8 = 4;
const NOT_SOCKS5: Malformed = Malformed("it is not SOCKS5");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply(pub u8);

impl Reply {
    pub const SUCCEEDED: Self = Self(0);
    pub const FAILURE: Self = Self(1);
    pub const NOT_ALLOWED: Self = Self(2);
    pub const NETWORK_UNREACHABLE: Self = Self(3);
    pub const HOST_UNREACHABLE: Self = Self(4);
    pub const REFUSED: Self = Self(5);
    /// "TTL expired", which servers use for a timeout.
    pub const TIMED_OUT: Self = Self(6);
    pub const BAD_COMMAND: Self = Self(7);
    pub const BAD_ADDRESS_TYPE: Self = Self(8);
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match *self {
            Self::NOT_ALLOWED => "not allowed",
            Self::NETWORK_UNREACHABLE => "network unreachable",
            Self::HOST_UNREACHABLE => "host unreachable",
            Self::REFUSED => "connection refused",
            Self::TIMED_OUT => "timed out",
            Self::BAD_COMMAND => "command not supported",
            Self::BAD_ADDRESS_TYPE => "address type not supported",
            _ => "failure",
        };
        write!(f, "{meaning} (SOCKS reply {})", self.0)
    }
}

#[derive(Debug, PartialEq)]
pub enum Request {
    Connect(Target),
    OtherCommand,
    OtherAddressType,
}

pub fn greeting(has_login: bool) -> &'static [u8] {
    if has_login { &[VERSION, 2, NO_LOGIN, PASSWORD] } else { &[VERSION, 1, NO_LOGIN] }
}

/// The methods that a client offers.
pub fn parse_greeting(bytes: &[u8]) -> Parsed<Vec<u8>> {
    versioned(bytes, VERSION, |cursor| Some(Ok(cursor.prefixed(1)?.to_vec())))
}

pub fn method(method: u8) -> [u8; 2] {
    [VERSION, method]
}

pub fn parse_method(bytes: &[u8]) -> Parsed<u8> {
    versioned(bytes, VERSION, |cursor| cursor.array().map(|[method]| Ok(method)))
}

/// Each part must be at most 255 bytes.
pub fn login(Login { username, password }: &Login) -> Vec<u8> {
    [&[LOGIN_VERSION, username.len() as u8], &username[..], &[password.len() as u8], password]
        .concat()
}

pub fn parse_login(bytes: &[u8]) -> Parsed<Login> {
    versioned(bytes, LOGIN_VERSION, |cursor| {
        let (username, password) = (cursor.prefixed(1)?.to_vec(), cursor.prefixed(1)?.to_vec());
        Some(Ok(Login { username, password }))
    })
}

pub fn login_reply(accepted: bool) -> [u8; 2] {
    [LOGIN_VERSION, u8::from(!accepted)]
}

/// Whether the login was accepted. Servers differ on the version byte here.
pub fn parse_login_reply(bytes: &[u8]) -> Parsed<bool> {
    binary(bytes, |cursor| cursor.array().map(|[_, status]| Ok(status == 0)))
}

pub fn request(target: &Target) -> Vec<u8> {
    let address = match &target.host {
        Host::Ip(IpAddr::V4(ip)) => [&[IPV4], &ip.octets()[..]].concat(),
        Host::Ip(IpAddr::V6(ip)) => [&[IPV6], &ip.octets()[..]].concat(),
        Host::Name(name) => [&[NAME, name.len() as u8], name.as_bytes()].concat(),
    };
    [&[VERSION, CONNECT, 0], &address[..], &target.port.to_be_bytes()].concat()
}

pub fn parse_request(bytes: &[u8]) -> Parsed<Request> {
    versioned(bytes, VERSION, |cursor| {
        let [command, _, address_type] = cursor.array()?;
        let host = match address_type {
            IPV4 => Ok(Host::ip(cursor.array::<4>()?)),
            IPV6 => Ok(Host::ip(cursor.array::<16>()?)),
            NAME => Host::from_bytes(cursor.prefixed(1)?),
            _ => return Some(Ok(Request::OtherAddressType)),
        };
        let port = u16::from_be_bytes(cursor.array()?);
        Some(match command {
            CONNECT => host.and_then(|host| Target::new(host, port)).map(Request::Connect),
            _ => Ok(Request::OtherCommand),
        })
    })
}

/// The bound address is left empty: the proxy's own is not the client's business.
pub fn reply(reply: Reply) -> [u8; 10] {
    [VERSION, reply.0, 0, IPV4, 0, 0, 0, 0, 0, 0]
}

pub fn parse_reply(bytes: &[u8]) -> Parsed<Reply> {
    versioned(bytes, VERSION, |cursor| {
        let reply = cursor.array().map(|[code]| Reply(code))?;
        // Some servers close after the code of a failure.
        if reply == Reply::SUCCEEDED {
            let _bound_address = match cursor.array()? {
                [_, IPV4] => cursor.take(4)?,
                [_, IPV6] => cursor.take(16)?,
                [_, NAME] => cursor.prefixed(1)?,
                _ => return Some(Err(NOT_SOCKS5)),
            };
            let _bound_port = cursor.take(2)?;
        }
        Some(Ok(reply))
    })
}

fn versioned<T>(
    bytes: &[u8],
    version: u8,
    rest: impl FnOnce(&mut Cursor<'_>) -> Option<Result<T, Malformed>>,
) -> Parsed<T> {
    binary(
        bytes,
        |cursor| {
            if cursor.array()? == [version] { rest(cursor) } else { Some(Err(NOT_SOCKS5)) }
        },
    )
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::parse::properties::{damaged, parse_exactly};
    use crate::target::tests::any_target;

    proptest! {
        #[test]
        fn a_request_is_read_back(target in any_target()) {
            prop_assert_eq!(parse_exactly(&request(&target), parse_request), Request::Connect(target));
        }

        #[test]
        fn a_reply_ends_after_any_kind_of_address(bound in any_target()) {
            let mut message = request(&bound);
            message[1] = 0;
            prop_assert_eq!(parse_exactly(&message, parse_reply), Reply::SUCCEEDED);
        }

        #[test]
        fn a_login_is_read_back(username in vec(any::<u8>(), 0..256), password in vec(any::<u8>(), 0..256)) {
            let sent = Login { username, password };
            prop_assert!(login(&sent).len() <= MAX_BYTES);
            let read = parse_exactly(&login(&sent), parse_login);
            prop_assert_eq!((read.username, read.password), (sent.username, sent.password));
        }

        #[test]
        fn a_greeting_is_read_back(methods in vec(any::<u8>(), 0..256)) {
            let message = [&[5, methods.len() as u8], &methods[..]].concat();
            prop_assert_eq!(parse_exactly(&message, parse_greeting), methods);
        }

        #[test]
        fn what_is_passed_on_is_what_was_judged(bytes in damaged(b"\x05\x01\0\x03\x09a.example\0\x50".to_vec())) {
            if let Ok(Some((Request::Connect(target), _))) = parse_request(&bytes) {
                prop_assert!(target.to_string().bytes().all(|byte| byte.is_ascii_graphic()));
                prop_assert_eq!(parse_exactly(&request(&target), parse_request), Request::Connect(target));
            }
        }
    }
}
