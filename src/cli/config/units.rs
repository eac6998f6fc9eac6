//! Sizes, rates and intervals as people write them. `None` stands for no cap, or never.

use std::time::Duration;

use crate::service::Memory;

const HOUR: f64 = 3600.0;
const DAY: f64 = 24.0 * HOUR;

/// Reads a rate in bytes a second. As in coreutils, `M` and `MiB` are 2^20 and `MB` is 10^6.
pub(super) fn rate(text: &str) -> Result<Option<u64>, &'static str> {
    const FORM: &str = "write a rate such as \"100 MiB/s\" or \"100M\", or \"unlimited\"";
    if ["unlimited", "none", "off"].contains(&text.trim().to_lowercase().as_str()) {
        return Ok(None);
    }
    let (number, unit) = split(text).ok_or(FORM)?;
    let per_second = ["/s", "/S", "/sec", "/second", "ps"];
    let unit = per_second.iter().find_map(|end| unit.strip_suffix(end)).unwrap_or(&unit);
    if is_bits(unit) {
        return Err("that reads as bits; give bytes, such as \"100 MiB/s\"");
    }
    match (number * bytes_in(unit).ok_or(FORM)?) as u64 {
        ..1024 => {
            Err("the least is 1 KiB/s; add a unit, as in \"100 MiB/s\", or say \"unlimited\"")
        }
        rate => Ok(Some(rate)),
    }
}

/// Reads the budget of memory, in the units of a rate.
pub(super) fn memory(text: &str) -> Result<Memory, &'static str> {
    const FORM: &str =
        "write a size such as \"512 MiB\" or \"2G\", or leave the key out for the default";
    const MOST: u64 = 1 << 40;
    let (number, unit) = split(text).ok_or(FORM)?;
    if is_bits(&unit) {
        return Err("that reads as bits; give bytes, such as \"1 GiB\"");
    }
    let bytes = (number * bytes_in(&unit).ok_or(FORM)?) as u64;
    match usize::try_from(bytes).ok().filter(|_| bytes <= MOST) {
        None => Err("the most is 1 TiB; check the unit"),
        Some(bytes) if bytes >= Memory::LEAST.0 => Ok(Memory(bytes)),
        Some(_) if unit.is_empty() => Err("the least is 256 MiB; add a unit, as in \"512 MiB\""),
        Some(_) => Err("the least is \"256 MiB\", which is 269 MB"),
    }
}

fn is_bits(unit: &str) -> bool {
    unit.ends_with("bit") || (unit.ends_with('b') && unit.starts_with(char::is_uppercase))
}

/// The bytes in one of `unit`.
fn bytes_in(unit: &str) -> Option<f64> {
    let unit = unit.to_lowercase();
    let (power, rest) = match unit.chars().next().and_then(|prefix| "kmgt".find(prefix)) {
        Some(index) => (index as i32 + 1, &unit[1..]),
        None => (0, unit.as_str()),
    };
    match rest {
        "" | "i" | "ib" => Some(1024_f64.powi(power)),
        "b" | "byte" | "bytes" => Some(1000_f64.powi(power)),
        _ => None,
    }
}

/// Reads a length of time, or `None` for never.
pub(super) fn interval(text: &str) -> Result<Option<Duration>, &'static str> {
    const FORM: &str =
        "write a time such as \"30 days\", \"2 weeks\" or \"12 hours\", or \"never\"";
    let text = text.trim().to_lowercase();
    let (number, unit) = match text.as_str() {
        "never" | "off" => return Ok(None),
        word if word.chars().all(char::is_alphabetic) => (1.0, word.to_owned()),
        _ => split(&text).ok_or(FORM)?,
    };
    let seconds = match unit.as_str() {
        "s" | "sec" | "second" | "seconds" => 1.0,
        "min" | "minute" | "minutes" => 60.0,
        "h" | "hour" | "hours" | "hourly" => HOUR,
        "d" | "day" | "days" | "daily" => DAY,
        "w" | "week" | "weeks" | "weekly" => 7.0 * DAY,
        "month" | "months" | "monthly" => 30.0 * DAY,
        "y" | "year" | "years" | "yearly" => 365.0 * DAY,
        _ => return Err(FORM),
    };
    if !(1.0..=3650.0 * DAY).contains(&(number * seconds)) {
        return Err("give a time between 1 second and 10 years, or \"never\"");
    }
    Ok(Some(Duration::from_secs((number * seconds) as u64)))
}

/// Splits a leading decimal number from its unit, which loses its spaces.
fn split(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..end].parse().ok()?, text[end..].split_whitespace().collect()))
}
