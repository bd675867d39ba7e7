//! Times as people type them, and as they are printed. Without a zone of its own, a time is in the local one.

use std::str::FromStr;

use jiff::civil::{DateTime, Time};
use jiff::tz::TimeZone;
use jiff::{Span, ZonedDateTime};

use crate::clock::Timestamp;

const FORMS: &str = "write it as 2026-12-24T09:30:00Z, '2026-12-24 09:30', 09:30 or '10m ago'";

#[derive(Clone, Debug)]
pub struct TypedTime {
    pub text: String,
    pub instant: Timestamp,
}

impl FromStr for TypedTime {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let zone = match (TimeZone::try_system(), std::env::var("TZ")) {
            (Ok(zone), _) => Ok(zone),
            (Err(_), Ok(name)) => {
                Err(format!("TZ={name} names no zone that this host knows; add an offset, such as +01:00"))
            }
            (Err(_), Err(_)) => Ok(TimeZone::UTC),
        };
        let instant = parse(text.trim(), jiff::Timestamp::now(), zone)?;
        let millis = u64::try_from(instant.as_millisecond()).map_err(|_| "it lies before 1970".to_owned())?;
        Ok(Self { text: text.to_owned(), instant: Timestamp::from_millis(millis) })
    }
}

fn parse(text: &str, now: jiff::Timestamp, zone: Result<TimeZone, String>) -> Result<jiff::Timestamp, String> {
    if text.eq_ignore_ascii_case("now") {
        return Ok(now);
    }
    if let Ok(zoned) = text.parse::<ZonedDateTime>() {
        return Ok(zoned.timestamp());
    }
    let joined = text.replace(" UTC", "Z").replace(" Z", "Z").replace(" +", "+").replace(" -", "-");
    if let Ok(instant) = joined.parse() {
        return Ok(instant);
    }
    // The parser of spans would take 09:30:00 for nine and a half hours.
    if text.ends_with(|last: char| last.is_ascii_alphabetic())
        && let Ok(span) = text.parse::<Span>()
    {
        let now = now.to_zoned_datetime(zone.unwrap_or(TimeZone::UTC));
        return now.checked_sub(span.abs()).map(|then| then.timestamp()).map_err(|error| error.to_string());
    }
    let zone = zone?;
    // The parsers of local times would drop an offset, or take 0930 and 10 for times of day.
    let is_plain = |time: &str| time.contains(':') && time.bytes().all(|byte| b"0123456789:.".contains(&byte));
    let local = match text.parse::<DateTime>() {
        Ok(local) if !text.contains('[') => local,
        _ => match text.parse::<Time>() {
            Ok(time) if is_plain(text) => zone.to_datetime(now).date().to_datetime(time),
            _ => return Err(FORMS.to_owned()),
        },
    };
    let unclear = "the local zone has that time twice or not at all; add an offset, such as +01:00";
    zone.to_ambiguous_timestamp(local).unambiguous().map_err(|_| unclear.to_owned())
}

/// RFC 3339 in the local zone, to the millisecond.
pub fn rfc_3339(time: Timestamp) -> String {
    local(time).strftime("%Y-%m-%dT%H:%M:%S%.3f%:z").to_string()
}

/// Like `rfc_3339`, with the zone's name.
pub fn describe(time: Timestamp) -> String {
    format!("{} ({})", rfc_3339(time), local(time).strftime("%Z"))
}

fn local(time: Timestamp) -> ZonedDateTime {
    let instant = i64::try_from(time.millis()).ok().and_then(|millis| jiff::Timestamp::from_millisecond(millis).ok());
    instant.unwrap_or(jiff::Timestamp::MAX).to_zoned_datetime(TimeZone::try_system().unwrap_or(TimeZone::UTC))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_berlin(text: &str) -> Result<String, String> {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        parse(text, "2026-12-24T12:00:00Z".parse().unwrap(), Ok(zone)).map(|instant| instant.to_string())
    }

    #[test]
    fn every_form_names_the_instant_that_was_meant() {
        for (text, expected) in [
            ("2026-12-24T09:30:00Z", "2026-12-24T09:30:00Z"),
            ("2026-12-24T09:30:00.250-05:00", "2026-12-24T14:30:00.25Z"),
            ("2026-12-24 09:30 +02:00", "2026-12-24T07:30:00Z"),
            ("2026-12-24 09:30 UTC", "2026-12-24T09:30:00Z"),
            ("2026-12-24 09:30", "2026-12-24T08:30:00Z"),
            ("2026-07-01 09:30:15", "2026-07-01T07:30:15Z"),
            ("2026-12-24", "2026-12-23T23:00:00Z"),
            ("09:30", "2026-12-24T08:30:00Z"),
            ("09:30:00", "2026-12-24T08:30:00Z"),
            ("10m ago", "2026-12-24T11:50:00Z"),
            ("1h 30m ago", "2026-12-24T10:30:00Z"),
            ("2 days ago", "2026-12-22T12:00:00Z"),
            ("90s", "2026-12-24T11:58:30Z"),
            ("now", "2026-12-24T12:00:00Z"),
        ] {
            assert_eq!(in_berlin(text).as_deref(), Ok(expected), "{text}");
        }
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        for text in ["", "10", "1200", "09:30+05:00", "yesterday", "2026-13-01", "24.12.2026", "2026-12-24 09:30 PST"] {
            assert_eq!(in_berlin(text), Err(FORMS.to_owned()), "{text}");
        }
        for text in ["2026-10-25 02:30", "2026-03-29 02:30"] {
            assert!(in_berlin(text).unwrap_err().contains("twice or not at all"), "{text}");
        }
    }
}
