//! Sizes and durations, as people type them and as the proxy prints them.

use std::time::Duration;

pub(super) const KIB: u64 = 1 << 10;
pub(super) const MIB: u64 = 1 << 20;
pub(super) const GIB: u64 = 1 << 30;
pub(super) const TIB: u64 = 1 << 40;

const BINARY_UNITS: [(&str, u64); 4] = [("TiB", TIB), ("GiB", GIB), ("MiB", MIB), ("KiB", KIB)];

/// Units mean what they mean in redis.conf: `1g` is 10^9 bytes and `1gb` is 2^30.
pub fn parse_size(text: &str) -> Option<u64> {
    let text = text.trim().replace('_', "").to_ascii_lowercase();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);
    let scale: u64 = match unit.trim_start() {
        "" | "b" | "byte" | "bytes" => 1,
        "k" => 1_000,
        "m" => 1_000_000,
        "g" => 1_000_000_000,
        "t" => 1_000_000_000_000,
        "kb" | "ki" | "kib" => KIB,
        "mb" | "mi" | "mib" => MIB,
        "gb" | "gi" | "gib" => GIB,
        "tb" | "ti" | "tib" => TIB,
        _ => return None,
    };
    match number.split_once('.') {
        None => number.parse::<u64>().ok()?.checked_mul(scale),
        // Part of a byte is no size: `1.024` was meant as a thousand and twenty-four.
        Some(_) if scale == 1 => None,
        Some(_) => {
            let bytes = number.parse::<f64>().ok()? * scale as f64;
            (bytes < u64::MAX as f64).then_some(bytes.round() as u64)
        }
    }
}

/// A bare number counts seconds.
pub(super) fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.trim().replace('_', "").to_lowercase();
    if let Ok(seconds) = text.parse::<f64>() {
        return Duration::try_from_secs_f64(seconds).ok();
    }
    // humantime can panic on a sum within a second of `u64::MAX` seconds; this is far short of it.
    let longest_number = text.split(|c: char| !c.is_ascii_digit() && !c.is_whitespace());
    if text.len() > 64 || longest_number.map(str::len).max()? > 10 {
        return None;
    }
    humantime::parse_duration(&text).ok()
}

/// The exact size, in the largest unit that divides it.
pub fn size_text(bytes: u64) -> String {
    let unit = BINARY_UNITS.iter().find(|(_, scale)| bytes > 0 && bytes.is_multiple_of(*scale));
    let (name, scale) = unit.unwrap_or(&("B", 1));
    format!("{}{name}", bytes / scale)
}

/// The exact duration, in the largest unit that divides it.
pub(super) fn duration_text(duration: Duration) -> String {
    const SECOND: u128 = 1_000_000_000;
    const UNITS: [(&str, u128); 6] = [
        ("d", 86_400 * SECOND),
        ("h", 3_600 * SECOND),
        ("m", 60 * SECOND),
        ("s", SECOND),
        ("ms", 1_000_000),
        ("us", 1_000),
    ];
    let nanos = duration.as_nanos();
    if nanos == 0 {
        return "0s".to_owned();
    }
    let unit = UNITS.iter().find(|(_, scale)| nanos.is_multiple_of(*scale));
    let (name, scale) = unit.unwrap_or(&("ns", 1));
    format!("{}{name}", nanos / scale)
}

/// A size rounded for reading, such as `512 B` or `1.5 GiB`.
pub fn human_bytes(bytes: u64) -> String {
    // What would round to 1024.0 of one unit reads as 1.0 of the next.
    match BINARY_UNITS.iter().find(|(_, scale)| bytes >= scale - scale / 20_480) {
        Some((name, scale)) => format!("{:.1} {name}", bytes as f64 / *scale as f64),
        None => format!("{bytes} B"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_mean_what_they_mean_in_redis_conf() {
        for text in ["1GiB", "1Gi", "1024 MiB", "1073741824", "1_073_741_824", "1gb", " 1 GB "] {
            assert_eq!(parse_size(text), Some(GIB), "{text}");
        }
        assert_eq!(parse_size("1g"), Some(1_000_000_000));
        assert_eq!(parse_size("1.5MiB"), Some(1536 * KIB));
        for text in ["", "GiB", "-1", "1,5GiB", "1.024", "1 GiB 2", "1.2.3m", "99999999999TiB"] {
            assert_eq!(parse_size(text), None, "{text}");
        }
    }

    #[test]
    fn durations_take_a_unit_or_count_seconds() {
        for text in ["90s", "90", "90.0", "1m30s", "1m 30s", "90 S", "90 seconds", "90000ms"] {
            assert_eq!(parse_duration(text), Some(Duration::from_secs(90)), "{text}");
        }
        assert_eq!(parse_duration("5M"), Some(Duration::from_secs(300)));
        for text in ["", "s", "-1", "nan", "inf", "1e99", "18446744073709551615s 1000ms"] {
            assert_eq!(parse_duration(text), None, "{text}");
        }
    }

    #[test]
    fn printed_values_parse_back_exactly() {
        for bytes in [0, 1, 1000, KIB, 1536 * KIB, GIB + 1, 3 * TIB] {
            assert_eq!(parse_size(&size_text(bytes)), Some(bytes));
        }
        for micros in [0, 1, 1_000, 1_500_000, 60_000_000, 86_400_000_000] {
            let duration = Duration::from_micros(micros);
            assert_eq!(parse_duration(&duration_text(duration)), Some(duration));
        }
    }

    #[test]
    fn human_sizes_round_into_the_next_unit() {
        let texts = [0, 1023, 1024, MIB - 1, 3 * GIB / 2].map(human_bytes);
        assert_eq!(texts, ["0 B", "1023 B", "1.0 KiB", "1.0 MiB", "1.5 GiB"]);
    }
}
