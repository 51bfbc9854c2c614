//! Times as people read them.

/// The name and size in nanoseconds of the unit that suits a time of this size.
pub fn unit_for(nanoseconds: f64) -> (&'static str, f64) {
    match nanoseconds.abs() {
        ..1e3 => ("ns", 1.0),
        ..1e6 => ("µs", 1e3),
        ..1e9 => ("ms", 1e6),
        _ => ("s", 1e9),
    }
}

/// A time to the nanosecond, or to the microsecond from a second up.
pub fn show(nanoseconds: f64) -> String {
    let (name, size) = unit_for(nanoseconds);
    let decimals = size.log10().min(6.0) as usize;
    format!("{:.decimals$} {name}", nanoseconds.round() / size + 0.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_shown_in_a_fitting_unit() {
        assert_eq!(show(-0.2), "0 ns");
        assert_eq!(show(1500.0), "1.500 µs");
        assert_eq!(show(-60e6), "-60.000000 ms");
    }
}
