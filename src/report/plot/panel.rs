//! One pair of axes, with curves in it.

use crate::dsp::stats;

use super::axis::{Axis, Tick};
use super::curve::{Curve, Point};
use super::svg::{Anchor, Area, Font, Pen, Spot, Svg, spot};

pub const INK: u32 = 0x222222;
pub const SMALL: Font = Font {
    size: 13.0,
    colour: 0x555555,
};
const GRID: Pen = Pen::new(0xe8e8e8, 1.0);
const AXES: Pen = Pen::new(0x888888, 1.0);
const VALUES_WIDTH: f64 = 1.4;
const TREND_WIDTH: f64 = 2.6;
/// The opacity of the values behind a trend.
const BEHIND_TREND: f64 = 0.35;
const DOT_RADIUS: f64 = 2.4;
/// Each value gets a dot if it has this many pixels to itself.
const DOT_SPACING: f64 = 8.0;
/// The least room for a tick, in pixels, and the fewest and most parts of an axis.
const TIME_TICK_SPACING: f64 = 70.0;
const DRIFT_TICK_SPACING: f64 = 20.0;
const FEWEST_PARTS: f64 = 5.0;
const MOST_PARTS: f64 = 12.0;
pub const TICK_GAP: f64 = 8.0;
/// A pause of more than this many usual steps is a gap in the curve.
const LONGEST_PAUSE: f64 = 1.75;

pub fn quartile_pen(colour: u32) -> Pen {
    Pen {
        dashed: true,
        ..Pen::new(colour, 1.0)
    }
}

pub fn trend_pen(colour: u32) -> Pen {
    Pen::new(colour, TREND_WIDTH)
}

/// The ticks of a panel of this `height`. Each has the unit, since it differs from panel to panel.
pub fn drift_ticks(axis: &Axis, height: f64) -> Vec<Tick> {
    let mut ticks = axis.ticks((height / DRIFT_TICK_SPACING).clamp(FEWEST_PARTS, MOST_PARTS));
    for tick in &mut ticks {
        tick.text = format!("{} {}", tick.text, axis.unit);
    }
    ticks
}

/// The rows of the table, which all curves share.
pub struct Rows<'a> {
    times: &'a [f64],
    longest_pause: f64,
    pub axis: Axis,
}

impl<'a> Rows<'a> {
    pub fn new(times: &'a [f64]) -> Self {
        let steps = times.windows(2).map(|two| two[1] - two[0]);
        let mut steps: Vec<f64> = steps.filter(|step| *step > 0.0).collect();
        let axis = Axis::time(times[0], times[times.len() - 1]);
        let step = stats::median(&mut steps).unwrap_or(axis.high - axis.low);
        Self {
            times,
            longest_pause: LONGEST_PAUSE * step,
            axis,
        }
    }
}

pub struct Panel<'a> {
    pub area: Area,
    pub rows: &'a Rows<'a>,
    pub drift: &'a Axis,
}

impl Panel<'_> {
    fn width(&self) -> f64 {
        self.area.right - self.area.left
    }

    fn height(&self) -> f64 {
        self.area.bottom - self.area.top
    }

    fn x(&self, time: f64) -> f64 {
        self.area.left + self.width() * self.rows.axis.share(time)
    }

    pub fn y(&self, drift: f64) -> f64 {
        self.area.bottom - self.height() * self.drift.share(drift)
    }

    fn place(&self, &(time, drift): &Point) -> Spot {
        spot(self.x(time), self.y(drift))
    }

    fn across(&self, drift: f64) -> [Spot; 2] {
        [self.area.left, self.area.right].map(|x| spot(x, self.y(drift)))
    }

    pub fn draw_axes(&self, svg: &mut Svg) {
        let Area {
            left,
            top,
            right,
            bottom,
        } = self.area;
        let parts = (self.width() / TIME_TICK_SPACING).clamp(FEWEST_PARTS, MOST_PARTS);
        for tick in self.rows.axis.ticks(parts) {
            let x = self.x(tick.value);
            svg.line([spot(x, top), spot(x, bottom)], GRID);
            let below = spot(x, bottom + TICK_GAP + SMALL.size / 2.0);
            svg.text(&tick.text, below, Anchor::Middle, SMALL);
        }
        for tick in drift_ticks(self.drift, self.height()) {
            let pen = if tick.value == 0.0 { AXES } else { GRID };
            svg.line(self.across(tick.value), pen);
            let beside = spot(left - TICK_GAP, self.y(tick.value));
            svg.text(&tick.text, beside, Anchor::End, SMALL);
        }
        svg.line(
            [spot(left, top), spot(left, bottom), spot(right, bottom)],
            AXES,
        );
    }

    /// Returns the drift at which the curve ends, if it has values.
    pub fn draw_curve(
        &self,
        svg: &mut Svg,
        curve: &Curve,
        colour: u32,
        with_trend: bool,
    ) -> Option<f64> {
        let Rows {
            times,
            longest_pause,
            ref axis,
        } = *self.rows;
        let [_, lower, _, upper, _] = curve.quartiles?;
        let pen = Pen {
            opacity: if with_trend { BEHIND_TREND } else { 1.0 },
            ..Pen::new(colour, VALUES_WIDTH)
        };
        let outline = curve.outline(times, longest_pause, (axis.high - axis.low) / self.width());
        let is_sparse = times.len() as f64 * DOT_SPACING <= self.width();
        for part in &outline {
            svg.line(part.iter().map(|point| self.place(point)), pen);
            // A lone value would not show as a line.
            for point in part.iter().filter(|_| is_sparse || part.len() == 1) {
                let radius = if is_sparse { DOT_RADIUS } else { VALUES_WIDTH };
                svg.dot(self.place(point), radius, colour);
            }
        }
        for quartile in [lower, upper] {
            svg.line(self.across(quartile), quartile_pen(colour));
        }
        let mut trend = Vec::new();
        if with_trend {
            trend = curve.trend(times, longest_pause);
        }
        // Beside a step, the fit can overshoot the values.
        let inside = |drift: f64| drift.clamp(self.drift.low, self.drift.high);
        for part in &trend {
            let spots = part
                .iter()
                .map(|&(time, drift)| self.place(&(time, inside(drift))));
            svg.line(spots, trend_pen(colour));
        }
        let &(_, end) = trend.last().or(outline.last())?.last()?;
        Some(inside(end))
    }
}
