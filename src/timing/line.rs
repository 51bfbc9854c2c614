//! One clock as a straight line against another. Both are in seconds from any origin.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Line {
    pub x: f64,
    pub y: f64,
    pub slope: f64,
}

impl Line {
    pub const IDENTITY: Self = Self {
        x: 0.0,
        y: 0.0,
        slope: 1.0,
    };

    pub fn at(&self, x: f64) -> f64 {
        self.y + (x - self.x) * self.slope
    }

    /// The `x` at which the line reaches `y`.
    pub fn when(&self, y: f64) -> f64 {
        self.x + (y - self.y) / self.slope
    }
}

/// A line, and how far it can be trusted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub line: Line,
    /// The standard deviation of the line at its `x`.
    pub uncertainty: f64,
    /// The standard deviation of its slope.
    pub slope_uncertainty: f64,
}

impl Estimate {
    /// Of the way from this clock to `other`.
    pub fn uncertainty_with(&self, other: &Self) -> Uncertainty {
        Uncertainty {
            time: self.uncertainty.hypot(other.uncertainty),
            speed: self.slope_uncertainty.hypot(other.slope_uncertainty),
        }
    }
}

/// Standard deviations.
#[derive(Clone, Copy, Debug, Default)]
pub struct Uncertainty {
    /// Seconds.
    pub time: f64,
    pub speed: f64,
}
