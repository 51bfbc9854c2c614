//! What is to be drawn, and what both layouts share.

use super::axis::Axis;
use super::curve::Curve;
use super::panel::{self, INK, Rows, SMALL, TICK_GAP};
use super::svg::{Anchor, Font, Spot, Svg, spot};

/// Any two are at least 20 CIELAB units apart, also as seen with protanopia, deuteranopia and
/// tritanopia (Machado's simulation).
pub const COLOURS: [u32; 16] = [
    0x0077aa, 0xee9900, 0x550066, 0x44bb88, 0xaa2244, 0x8800ff, 0x223300, 0x99bbff, 0xff5566,
    0x996600, 0x4422aa, 0x777788, 0xcc55ff, 0xeebb66, 0x770044, 0xbbbbcc,
];

pub const TEXT: Font = Font {
    size: 15.0,
    colour: INK,
};
/// The height of a line of text. All lengths are in pixels.
pub const LINE: f64 = 22.0;
pub const MARGIN: f64 = 20.0;
pub const SWATCH: f64 = 26.0;
const NAME_DOT_RADIUS: f64 = 5.0;
pub const NAME_INDENT: f64 = 16.0;

pub struct Chart<'a> {
    pub rows: Rows<'a>,
    pub curves: &'a [Curve],
    pub with_trend: bool,
    /// What was left out.
    pub note: Option<String>,
}

pub fn colour(index: usize) -> u32 {
    COLOURS[index % COLOURS.len()]
}

/// The lowest and the highest drift of `curves`, with zero between them.
pub fn extent<'a>(curves: impl IntoIterator<Item = &'a Curve>) -> (f64, f64) {
    let values = curves
        .into_iter()
        .filter_map(|curve| curve.quartiles)
        .flatten();
    values.fold((0.0, 0.0), |(low, high), value| {
        (value.min(low), value.max(high))
    })
}

/// Where the panels start: right of the upright title and the ticks of these `axes`.
pub fn left_edge<'a>(axes: impl IntoIterator<Item = &'a Axis>, height: f64) -> f64 {
    let ticks = axes
        .into_iter()
        .flat_map(|axis| panel::drift_ticks(axis, height));
    let widest = ticks
        .map(|tick| SMALL.width(&tick.text))
        .fold(0.0, f64::max);
    MARGIN + LINE + TICK_GAP + widest + TICK_GAP
}

/// Draws a curve's name after a dot of its colour.
pub fn draw_name(svg: &mut Svg, name: &str, at: Spot, colour: u32) {
    svg.dot(spot(at.x + NAME_DOT_RADIUS, at.y), NAME_DOT_RADIUS, colour);
    svg.text(name, spot(at.x + NAME_INDENT, at.y), Anchor::Start, TEXT);
}
