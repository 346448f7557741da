//! Values as people and Kubernetes write them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

/// Longer times are surely mistakes, and would overflow a deadline.
const MAX_DURATION: Duration = Duration::from_secs(10 * 366 * 86_400);

/// A type that a setting can have.
pub trait FromSetting: Sized {
    /// The value's placeholder in `--help`.
    const HINT: &'static str = "TEXT";

    /// Parses trimmed text. The error says what to write; the reader adds the name and the value.
    fn from_setting(text: &str) -> Result<Self, String>;
}

/// Picks a choice by its name, in any case, with `_` standing for `-`.
pub fn one_of<T: Clone>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let wanted = text.replace('_', "-");
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&wanted));
    found.map(|(_, choice)| choice.clone()).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        format!("use one of {}", names.join(", "))
    })
}

impl FromSetting for String {
    fn from_setting(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

impl FromSetting for PathBuf {
    const HINT: &'static str = "PATH";

    fn from_setting(text: &str) -> Result<Self, String> {
        Ok(text.into())
    }
}

impl FromSetting for bool {
    const HINT: &'static str = "BOOL";

    fn from_setting(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "true" | "1" | "yes" | "on" => Ok(true),
            "false" | "0" | "no" | "off" => Ok(false),
            _ => Err("use true or false".into()),
        }
    }
}

macro_rules! whole_numbers {
    ($($number:ty),*) => {$(
        impl FromSetting for $number {
            const HINT: &'static str = "N";

            fn from_setting(text: &str) -> Result<Self, String> {
                let range = || format!("use a whole number from {} to {}", Self::MIN, Self::MAX);
                text.parse().map_err(|_| range())
            }
        }
    )*};
}
whole_numbers!(u16, u32, u64, usize, std::num::NonZeroU16, std::num::NonZeroU32);

impl FromSetting for Duration {
    const HINT: &'static str = "TIME";

    fn from_setting(text: &str) -> Result<Self, String> {
        let duration = match text.parse::<f64>() {
            Ok(seconds) => Self::try_from_secs_f64(seconds).ok(),
            // To humantime `15M` is fifteen months, which nobody means here.
            Err(_) => humantime::parse_duration(&text.to_ascii_lowercase()).ok(),
        };
        let duration = duration.filter(|duration| *duration <= MAX_DURATION);
        duration
            .ok_or_else(|| "use seconds, or a time like 500ms, 15m or 1h, up to 10 years".into())
    }
}

/// A number of bytes, written as `1073741824`, `1Gi` or `500M`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl FromSetting for Size {
    const HINT: &'static str = "SIZE";

    fn from_setting(text: &str) -> Result<Self, String> {
        if let Ok(bytes) = text.parse() {
            return Ok(Self(bytes));
        }
        let wrong = || "use bytes, or a size like 500M or 1Gi".to_owned();
        let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
        let unit = text[number.len()..].to_ascii_lowercase();
        let unit = unit.strip_suffix('b').unwrap_or(&unit);
        let (prefix, base) = match unit.strip_suffix('i') {
            Some(prefix) if !prefix.is_empty() => (prefix, 1024f64),
            _ => (unit, 1000f64),
        };
        let power = ["", "k", "m", "g", "t", "p"].iter().position(|known| *known == prefix);
        let number: f64 = number.trim().parse().map_err(|_| wrong())?;
        let bytes = number * base.powi(power.ok_or_else(wrong)? as i32);
        if (0.0..u64::MAX as f64).contains(&bytes) {
            Ok(Self(bytes.round() as u64))
        } else {
            Err(wrong())
        }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
        match units.into_iter().find(|(shift, _)| self.0 >> shift > 0) {
            None => write!(f, "{} bytes", self.0),
            Some((shift, unit)) if self.0.trailing_zeros() >= shift => {
                write!(f, "{} {unit}", self.0 >> shift)
            }
            Some((shift, unit)) => {
                write!(f, "{:.1} {unit}", self.0 as f64 / (1u64 << shift) as f64)
            }
        }
    }
}

impl FromSetting for IpAddr {
    const HINT: &'static str = "IP";

    fn from_setting(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("localhost") {
            return Ok(Ipv4Addr::LOCALHOST.into());
        }
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        bare.parse().map_err(|_| "use an IP address or localhost".into())
    }
}

/// `:8081` is every interface, as in Go and Kubernetes. A bare port stays on loopback.
impl FromSetting for SocketAddr {
    const HINT: &'static str = "ADDR";

    fn from_setting(text: &str) -> Result<Self, String> {
        let (host, port) = text.rsplit_once(':').unwrap_or(("localhost", text));
        let ip = IpAddr::from_setting(if host.is_empty() { "0.0.0.0" } else { host });
        match (ip, port.parse()) {
            (Ok(ip), Ok(port)) => Ok(Self::new(ip, port)),
            _ => Err("use an address like 127.0.0.1:8080, localhost:8080 or :8080".into()),
        }
    }
}

/// Items apart by commas, spaces or lines.
impl<T: FromSetting> FromSetting for Vec<T> {
    const HINT: &'static str = "LIST";

    fn from_setting(text: &str) -> Result<Self, String> {
        let items = text.split(|c: char| c == ',' || c.is_whitespace());
        let parse = |item| T::from_setting(item).map_err(|why| format!("at {item:?}: {why}"));
        items.filter(|item| !item.is_empty()).map(parse).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        let good = [
            ("1073741824", 1 << 30),
            ("1Gi", 1 << 30),
            ("1 GiB", 1 << 30),
            ("500M", 500_000_000),
            ("1.5ki", 1536),
            ("1.073741824e+09", 1 << 30),
        ];
        for (text, bytes) in good {
            assert_eq!(Size::from_setting(text), Ok(Size(bytes)), "{text}");
        }
        for text in ["-1", "Gi", "1X", "1i", "nan", "inf", "1e30", "1,5G"] {
            assert!(Size::from_setting(text).is_err(), "{text}");
        }
        let shown = [10, 1 << 30, 1536].map(|bytes| Size(bytes).to_string());
        assert_eq!(shown, ["10 bytes", "1 GiB", "1.5 KiB"]);
    }

    #[test]
    fn times() {
        let good = [("30", 30_000), ("0.5", 500), ("15m", 900_000), ("15M", 900_000), ("0", 0)];
        for (text, millis) in good {
            assert_eq!(Duration::from_setting(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["-1", "soon", "nan", "1e18", "99999999999y"] {
            assert!(Duration::from_setting(text).is_err(), "{text}");
        }
    }

    #[test]
    fn addresses() {
        let good = [
            (":8081", "0.0.0.0:8081"),
            ("LocalHost:80", "127.0.0.1:80"),
            ("80", "127.0.0.1:80"),
            ("[::1]:80", "[::1]:80"),
        ];
        for (text, address) in good {
            assert_eq!(SocketAddr::from_setting(text).unwrap().to_string(), address);
        }
        for text in ["localhost", ":99999", "http://localhost:80", "::1"] {
            assert!(SocketAddr::from_setting(text).is_err(), "{text}");
        }
    }

    #[test]
    fn lists_and_switches() {
        assert_eq!(Vec::from_setting("YES, off\n1,,"), Ok(vec![true, false, true]));
        assert!(Vec::<u16>::from_setting("1,x").unwrap_err().contains("\"x\""));
    }
}
