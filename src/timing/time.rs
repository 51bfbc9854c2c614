//! A type for each kind of time, so that no two kinds are mixed by mistake.
//!
//! All sums saturate. Statistics such as a standard deviation stay plain seconds.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Add, AddAssign, Div, Mul, Neg, Sub, SubAssign};
use std::time::Duration;

use serde::{Deserialize, Serialize};

const NANOS_A_SECOND: i64 = 1_000_000_000;

/// A length of time of either sign, in nanoseconds.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Span(i64);

impl Span {
    pub const ZERO: Self = Self(0);
    pub const SECOND: Self = Self(NANOS_A_SECOND);

    pub const fn from_nanos(nanos: i64) -> Self {
        Self(nanos)
    }

    pub const fn from_micros(micros: i64) -> Self {
        Self(micros * 1000)
    }

    pub const fn from_millis(millis: i64) -> Self {
        Self(millis * 1_000_000)
    }

    pub const fn from_secs(seconds: i64) -> Self {
        Self(seconds * NANOS_A_SECOND)
    }

    pub fn from_seconds(seconds: f64) -> Self {
        Self((seconds * 1e9).round() as i64)
    }

    /// How long `frames` last at `rate`, rounded down.
    pub fn of_frames(frames: i64, rate: u32) -> Self {
        let nanos = (i128::from(frames) * i128::from(NANOS_A_SECOND)).div_euclid(rate.into());
        Self(nanos.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }

    /// The nearest whole number of frames at `rate`.
    pub fn frames(self, rate: u32) -> i64 {
        let second = i128::from(NANOS_A_SECOND);
        (i128::from(self.0) * i128::from(rate) + second / 2).div_euclid(second) as i64
    }

    pub const fn nanos(self) -> i64 {
        self.0
    }

    pub const fn seconds(self) -> f64 {
        self.0 as f64 / 1e9
    }

    pub fn abs(self) -> Self {
        Self(self.0.saturating_abs())
    }

    /// Zero if it is negative.
    pub fn to_duration(self) -> Duration {
        Duration::from_nanos(self.0.max(0) as u64)
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let decimals = f.precision().unwrap_or(3);
        write!(f, "{:.decimals$} ms", self.0 as f64 / 1e6)
    }
}

impl fmt::Debug for Span {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{self:.6}")
    }
}

impl Add for Span {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Span {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl AddAssign for Span {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Span {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Neg for Span {
    type Output = Self;

    fn neg(self) -> Self {
        Self(self.0.saturating_neg())
    }
}

impl Mul<i64> for Span {
    type Output = Self;

    fn mul(self, factor: i64) -> Self {
        Self(self.0.saturating_mul(factor))
    }
}

impl Div<i64> for Span {
    type Output = Self;

    fn div(self, divisor: i64) -> Self {
        Self(self.0 / divisor)
    }
}

/// An instant by this machine's bare crystal, which times its devices, threads and sockets.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct LocalTime(f64);

impl LocalTime {
    /// Any span has passed since then.
    pub const LONG_AGO: Self = Self(f64::NEG_INFINITY);

    /// The origin must be recent: an `f64` holds nanoseconds for a few months.
    pub const fn from_seconds(seconds: f64) -> Self {
        Self(seconds)
    }

    pub const fn seconds(self) -> f64 {
        self.0
    }

    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }

    pub fn midpoint(self, other: Self) -> Self {
        Self(self.0.midpoint(other.0))
    }
}

impl Add<Span> for LocalTime {
    type Output = Self;

    fn add(self, span: Span) -> Self {
        Self(self.0 + span.seconds())
    }
}

impl Sub<Span> for LocalTime {
    type Output = Self;

    fn sub(self, span: Span) -> Self {
        self + -span
    }
}

impl Sub for LocalTime {
    type Output = Span;

    fn sub(self, earlier: Self) -> Span {
        Span::from_seconds(self.0 - earlier.0)
    }
}

/// The clock that all members of a group share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group;

/// The clock that a pipeline runs by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pipeline;

pub type GroupTime = Time<Group>;
pub type PipelineTime = Time<Pipeline>;

/// An instant by another `Clock` than the local one, in nanoseconds.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Time<Clock>(i64, #[serde(skip)] PhantomData<Clock>);

impl<Clock> Time<Clock> {
    pub const fn from_nanos(nanos: i64) -> Self {
        Self(nanos, PhantomData)
    }

    pub const fn nanos(self) -> i64 {
        self.0
    }

    /// For where one clock serves as the other, such as a pipeline that runs by the group's.
    pub const fn same_by<Other>(self) -> Time<Other> {
        Time::from_nanos(self.0)
    }
}

impl<Clock> fmt::Debug for Time<Clock> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} ns", self.0)
    }
}

impl<Clock> Add<Span> for Time<Clock> {
    type Output = Self;

    fn add(self, span: Span) -> Self {
        Self::from_nanos(self.0.saturating_add(span.0))
    }
}

impl<Clock> Sub<Span> for Time<Clock> {
    type Output = Self;

    fn sub(self, span: Span) -> Self {
        Self::from_nanos(self.0.saturating_sub(span.0))
    }
}

impl<Clock> Sub for Time<Clock> {
    type Output = Span;

    fn sub(self, earlier: Self) -> Span {
        Span(self.0.saturating_sub(earlier.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_survive_the_way_through_a_span_for_years() {
        for frames in [-44_101, -1, 0, 1, 44_099, 44_100 * 86_400 * 3650 + 1] {
            assert_eq!(Span::of_frames(frames, 44_100).frames(44_100), frames);
        }
    }

    #[test]
    fn nothing_overflows() {
        let longest = Span::from_nanos(i64::MAX);
        assert_eq!(LocalTime::default() - LocalTime::LONG_AGO, longest);
        assert_eq!((GroupTime::from_nanos(1) + longest).nanos(), i64::MAX);
    }
}
