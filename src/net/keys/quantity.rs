//! Numbers with units, as people write them.

use crate::net::units::{Rate, Span};

/// Reads a rate, and refuses any spelling that could mean either bits or bytes.
pub fn rate(text: &str) -> Result<Rate, String> {
    let (number, digits, unit) = split(text, "20mbit")?;
    if number == 0.0 {
        return Err(
            "a rate must be more than zero: `none` is no limit, and `down = true` carries nothing"
                .into(),
        );
    }
    if unit.is_empty() {
        return Err(format!(
            "`{text}` has no unit: write, for example, `{digits}kbit` or `{digits}mbit`"
        ));
    }
    let (prefix, scale, base) = split_prefix(unit);
    let is_upper = prefix.is_empty() || prefix.starts_with(char::is_uppercase);
    let bits_each = match base {
        "bps" | "b/s" if is_upper && !prefix.is_empty() => 1.0,
        "b/s" if prefix == "k" || prefix.is_empty() => 1.0,
        "B/s" | "Bps" => 8.0,
        _ => match base.to_lowercase().as_str() {
            "bit" | "bits" | "bit/s" | "bits/s" | "bit/sec" | "bits/sec" => 1.0,
            "byte/s" | "bytes/s" => 8.0,
            "bps" | "b/s" | "b" | "" => {
                let (bits, bytes) = (prefix.to_lowercase(), prefix.to_uppercase());
                return Err(format!(
                    "`{text}` means bits to some programs and bytes to others: \
                     write `{digits}{bits}bit` or `{digits}{bytes}B/s`"
                ));
            }
            _ => {
                return Err(format!(
                    "`{unit}` is not a unit of rate: use kbit, mbit, gbit or MB/s"
                ));
            }
        },
    };
    Ok(Rate::bits_per_second((number * scale * bits_each).round() as u64))
}

pub fn span(text: &str) -> Result<Span, String> {
    let (number, digits, unit) = split(text, "10ms")?;
    let seconds_each = match unit.to_lowercase().as_str() {
        "ns" => 1e-9,
        "us" | "µs" | "μs" | "usec" => 1e-6,
        "ms" | "msec" => 1e-3,
        "s" | "sec" => 1.0,
        "min" => 60.0,
        "h" => 3600.0,
        "" if number == 0.0 => 0.0,
        "" => {
            return Err(format!(
                "`{text}` has no unit: write, for example, `{digits}ms` or `{digits}s`"
            ));
        }
        _ => return Err(format!("`{unit}` is not a unit of time: use ns, us, ms, s, min or h")),
    };
    Ok(Span::from_secs_f64(number * seconds_each))
}

pub fn bytes(text: &str) -> Result<u64, String> {
    let (number, _, unit) = split(text, "64kB")?;
    let (_, scale, base) = split_prefix(unit);
    match base {
        "B" => {}
        _ if unit.is_empty() => {}
        _ => {
            return Err(format!(
                "`{unit}` is not a unit of size: use B, kB, MB, GB, KiB, MiB or GiB"
            ));
        }
    }
    Ok((number * scale).round() as u64)
}

/// A percentage from 0% to 100%, as a fraction.
pub fn percentage(text: &str) -> Result<f64, String> {
    match split(text, "25%")? {
        (number, _, "%") if number <= 100.0 => Ok(number / 100.0),
        (_, _, "%") => Err(format!("`{text}` is more than 100%")),
        _ => Err(format!("`{text}` is not a percentage, such as `25%`")),
    }
}

/// The number, its text, and the unit after it.
fn split<'a>(text: &'a str, example: &str) -> Result<(f64, &'a str, &'a str), String> {
    let text = text.trim();
    let is_numeric = |c: char| c.is_ascii_digit() || matches!(c, '.' | ',' | '_');
    let (digits, unit) = text.split_at(text.find(|c| !is_numeric(c)).unwrap_or(text.len()));
    if digits.contains(',') {
        return Err(format!(
            "the comma in `{text}` could separate thousands or decimals: leave it out, or use a point"
        ));
    }
    match digits.replace('_', "").parse() {
        Ok(number) => Ok((number, digits, unit.trim_start())),
        Err(_) if text.starts_with('-') => Err(format!("`{text}` is negative")),
        Err(_) => Err(format!("`{text}` is not a number with a unit, such as `{example}`")),
    }
}

/// A unit's decimal or binary prefix, the prefix's value, and the rest.
fn split_prefix(unit: &str) -> (&str, f64, &str) {
    let power = match unit.as_bytes().first().map(u8::to_ascii_lowercase) {
        Some(b'k') => 1,
        Some(b'm') => 2,
        Some(b'g') => 3,
        Some(b't') => 4,
        _ => return ("", 1.0, unit),
    };
    let (len, step) = if unit[1..].starts_with(['i', 'I']) { (2, 1024f64) } else { (1, 1000.0) };
    (&unit[..len], step.powi(power), &unit[len..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_rate_agree() {
        let spellings = [
            "30mbit",
            "30Mbit",
            "30MBIT",
            "30Mbps",
            "30 Mbit/s",
            "30Mb/s",
            "3.75MB/s",
            "3.75MBps",
            "0.03gbit",
            "30_000kbit",
            " 30\u{a0}mbit ",
        ];
        for text in spellings {
            assert_eq!(rate(text), Ok(Rate::mbit(30)), "{text}");
        }
    }

    #[test]
    fn rates_pass_32_bits() {
        assert_eq!(rate("10gbit").unwrap().as_bits_per_second(), 10_000_000_000);
    }

    #[test]
    fn bits_or_bytes_is_never_guessed() {
        for text in ["30mbps", "30mb/s", "30MBPS", "30M", "30MB"] {
            let error = rate(text).unwrap_err();
            assert!(error.contains("`30mbit`") && error.contains("`30MB/s`"), "{error}");
        }
    }

    #[test]
    fn ambiguous_numbers_name_their_cause() {
        assert!(rate("20").unwrap_err().contains("no unit"));
        assert!(rate("1,500mbit").unwrap_err().contains("comma"));
        assert!(span("10").unwrap_err().contains("no unit"));
        assert!(span("-1ms").unwrap_err().contains("negative"));
        assert!(bytes("64kb").unwrap_err().contains("not a unit of size"));
    }

    #[test]
    fn times_sizes_and_shares() {
        assert_eq!(span("0.5s"), Ok(Span::millis(500)));
        assert_eq!(span("250 µs"), Ok(Span::micros(250)));
        assert_eq!(span("0"), Ok(Span::ZERO));
        assert_eq!(bytes("1.5MB"), Ok(1_500_000));
        assert_eq!(bytes("64 KiB"), Ok(65_536));
        assert_eq!(percentage("12.5 %"), Ok(0.125));
    }
}
