//! Limits that the protocol, the files and the arithmetic rely on.

use crate::timing::{GroupTime, Span};

pub const MAX_DEVICES: usize = 64;
pub const MAX_NAME: usize = 48;
/// No delay, offset or round trip is longer.
const MAX_SPAN: Span = Span::from_secs(3600);
/// No clock shows more nanoseconds.
const MAX_TIME: u64 = 1 << 61;

pub fn is_time(time: GroupTime) -> bool {
    time.nanos().unsigned_abs() < MAX_TIME
}

pub fn is_span(span: Span) -> bool {
    (Span::ZERO..=MAX_SPAN).contains(&span)
}

/// The same, of either sign.
pub fn is_offset(span: Span) -> bool {
    (-MAX_SPAN..=MAX_SPAN).contains(&span)
}

/// Names appear in lists of distances and on terminals, so some characters are kept out.
pub fn is_valid_name(name: &str) -> bool {
    (1..=MAX_NAME).contains(&name.len())
        && name.trim() == name
        && !name.contains(|c: char| c.is_control() || ",:=".contains(c))
}
