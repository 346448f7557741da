//! Times, to the microsecond as the control plane keeps them.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use serde_json::Value;

/// Since the epoch.
pub type Micros = i64;

pub const SECOND: Micros = 1_000_000;
/// Times further from the epoch are cut to this, so that each can be a file's, in nanoseconds.
const FURTHEST: Micros = 9_000_000_000 * SECOND;

pub fn now() -> Micros {
    Timestamp::now().as_microsecond()
}

pub fn of_nanos(nanos: i64) -> Micros {
    nanos.div_euclid(1000)
}

/// From ISO 8601, in UTC if it names no zone, or from seconds since the epoch.
pub fn parse(value: &Value) -> Option<Micros> {
    let from_seconds = |seconds: f64| seconds.is_finite().then(|| (seconds * 1e6).round() as i64);
    let Some(text) = value.as_str().map(str::trim) else {
        return value.as_f64().and_then(from_seconds).map(within_reach);
    };
    let in_utc = || Offset::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok();
    let time = text.parse::<Timestamp>().ok().or_else(in_utc).map(Timestamp::as_microsecond);
    time.or_else(|| from_seconds(text.parse().ok()?)).map(within_reach)
}

pub fn format(time: Micros) -> String {
    let time = Timestamp::from_microsecond(within_reach(time)).unwrap_or_default();
    format!("{:.6}", time.display_with_offset(Offset::UTC))
}

pub fn within_reach(time: Micros) -> Micros {
    time.clamp(-FURTHEST, FURTHEST)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn every_spelling_gives_the_same_time() {
        let (time, text) = (1_700_000_000_250_000, "2023-11-14T22:13:20.250000+00:00");
        assert_eq!(format(time), text);
        for spelling in [
            json!(text),
            json!("2023-11-14T22:13:20.25Z"),
            json!("2023-11-14 22:13:20.25"),
            json!("2023-11-15T00:13:20.25+02:00"),
            json!(1_700_000_000.25),
            json!("1700000000.25"),
        ] {
            assert_eq!(parse(&spelling), Some(time), "{spelling}");
        }
    }

    #[test]
    fn junk_is_no_time_and_extremes_are_cut() {
        assert_eq!([json!("soon"), json!("NaN"), json!(null)].map(|it| parse(&it)), [None; 3]);
        assert_eq!(parse(&json!(1e300)), Some(FURTHEST));
    }
}
