//! Times as people type them.

const UNITS: [(&str, f64); 8] = [
    ("ns", 1.0),
    ("us", 1e3),
    ("µs", 1e3),
    ("μs", 1e3),
    ("ms", 1e6),
    ("s", 1e9),
    ("min", 60e9),
    ("h", 3600e9),
];

/// Nanoseconds from text such as `1.5ms`. A bare number counts in `bare` nanoseconds, if allowed.
fn parse(text: &str, bare: Option<f64>) -> Result<f64, String> {
    let text = text.trim();
    let (number, scale) = (UNITS.iter())
        .find_map(|(unit, scale)| Some((text.strip_suffix(unit)?, Some(*scale))))
        .unwrap_or((text, bare));
    let nanoseconds = number
        .trim()
        .parse::<f64>()
        .ok()
        .zip(scale)
        .map(|(n, scale)| n * scale);
    nanoseconds
        .filter(|nanoseconds| nanoseconds.abs() < 9e18)
        .ok_or_else(|| {
            "write a number and a unit (ns, us, ms, s, min or h), as in 1.5ms".to_owned()
        })
}

fn positive(nanoseconds: f64) -> Result<u64, String> {
    (nanoseconds >= 0.5)
        .then(|| nanoseconds.round() as u64)
        .ok_or_else(|| "it must be more than zero".to_owned())
}

/// For flags that mirror a property, where a bare number is nanoseconds too.
pub fn length(text: &str) -> Result<u64, String> {
    positive(parse(text, Some(1.0))?)
}

/// For how long something runs, where a bare number is seconds.
pub fn run_time(text: &str) -> Result<u64, String> {
    positive(parse(text, Some(1e9))?)
}

/// The same, where zero means never.
pub fn timeout(text: &str) -> Result<u64, String> {
    match parse(text, Some(1e9))? {
        0.0 => Ok(0),
        nanoseconds => positive(nanoseconds),
    }
}

/// For a tolerance, where a bare number would too easily be a thousand times off.
pub fn limit(text: &str) -> Result<u64, String> {
    positive(parse(text, None)?)
}

/// For a time of either sign, where a bare number is nanoseconds.
pub fn offset(text: &str) -> Result<f64, String> {
    parse(text, Some(1.0))
}

/// The same, where only zero may be without a unit.
pub fn signed_time(text: &str) -> Result<i64, String> {
    let bare = (text.trim() == "0").then_some(1.0);
    Ok(parse(text, bare)?.round() as i64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_with_and_without_units() {
        assert_eq!(length("500ms"), Ok(500_000_000));
        assert_eq!(length("2000000"), Ok(2_000_000));
        assert_eq!(length(" 1.5 µs "), Ok(1500));
        assert_eq!(run_time("10"), Ok(10_000_000_000));
        assert_eq!(run_time("2min"), Ok(120_000_000_000));
        assert_eq!(offset("-60ms"), Ok(-60e6));
        for bad in [
            "",
            "ms",
            "1,5ms",
            "-1s",
            "0",
            "nan",
            "infs",
            "1e30h",
            "5 parsecs",
        ] {
            assert!(length(bad).is_err(), "{bad}");
        }
    }
}
