//! Addresses and names that are not public, after IANA's special-purpose registries.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{Ipv4Net, Ipv6Net};

use crate::target::is_below;

const IPV4: [(Ipv4Net, &str); 17] = [
    (v4([0, 0, 0, 0], 8), "unspecified"),
    (v4([10, 0, 0, 0], 8), "private"),
    (v4([100, 64, 0, 0], 10), "private"),
    (v4([127, 0, 0, 0], 8), "loopback"),
    // Azure's host agent, which looks public.
    (v4([168, 63, 129, 16], 32), "a cloud platform's"),
    // GKE's default range for Services, which does too.
    (v4([34, 118, 224, 0], 20), "a cloud platform's"),
    (v4([169, 254, 0, 0], 16), "link-local"),
    (v4([172, 16, 0, 0], 12), "private"),
    (v4([192, 0, 0, 0], 24), "reserved"),
    (v4([192, 0, 2, 0], 24), "reserved"),
    (v4([192, 88, 99, 0], 24), "reserved"),
    (v4([192, 168, 0, 0], 16), "private"),
    (v4([198, 18, 0, 0], 15), "reserved"),
    (v4([198, 51, 100, 0], 24), "reserved"),
    (v4([203, 0, 113, 0], 24), "reserved"),
    (v4([224, 0, 0, 0], 4), "multicast"),
    (v4([240, 0, 0, 0], 4), "reserved"),
];

const GLOBAL_UNICAST: Ipv6Net = v6(0x2000, 0, 3);
const NAT64: Ipv6Net = v6(0x64, 0xff9b, 96);
const SIX_TO_FOUR: Ipv6Net = v6(0x2002, 0, 16);
/// The parts of global unicast that are not public.
const IPV6_RESERVED: [Ipv6Net; 4] =
    [v6(0x2001, 0, 23), v6(0x2001, 0xdb8, 32), SIX_TO_FOUR, v6(0x3fff, 0, 20)];

const INTERNAL_SUFFIXES: [&str; 5] = ["internal", "local", "localdomain", "home.arpa", "svc"];

/// What is special about an address, if anything.
pub fn address_kind(ip: IpAddr) -> Option<&'static str> {
    match ip {
        IpAddr::V4(ip) => IPV4.iter().find(|(net, _)| net.contains(&ip)).map(|(_, kind)| *kind),
        IpAddr::V6(ip) if ip.is_loopback() => Some("loopback"),
        IpAddr::V6(ip) if ip.is_unique_local() => Some("private"),
        IpAddr::V6(ip) if ip.is_unicast_link_local() => Some("link-local"),
        IpAddr::V6(ip) if ip.is_multicast() => Some("multicast"),
        IpAddr::V6(ip) => {
            let reserved = IPV6_RESERVED.iter().any(|net| net.contains(&ip));
            (reserved || !GLOBAL_UNICAST.contains(&ip)).then_some("reserved")
        }
    }
}

/// The IPv4 address that a NAT64 or 6to4 address leads to.
pub fn translated(ip: IpAddr) -> Option<Ipv4Addr> {
    let bits = match ip {
        IpAddr::V6(ip) if NAT64.contains(&ip) => ip.to_bits(),
        IpAddr::V6(ip) if SIX_TO_FOUR.contains(&ip) => ip.to_bits() >> 80,
        _ => return None,
    };
    Some(Ipv4Addr::from_bits(bits as u32))
}

/// Whether only a private resolver, or a search domain, could give `name` an address.
pub fn is_internal_name(name: &str) -> bool {
    !name.contains('.') || INTERNAL_SUFFIXES.iter().any(|suffix| is_below(name, suffix))
}

const fn v4(octets: [u8; 4], length: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::from_octets(octets), length)
}

const fn v6(first: u16, second: u16, length: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(first, second, 0, 0, 0, 0, 0, 0), length)
}
