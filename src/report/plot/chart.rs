//! Chooses a layout for the picture, and draws what both layouts share.

use super::axis::Axis;
use super::curve::Curve;
use super::panel::{self, INK, Rows, SMALL, TICK_GAP};
use super::svg::{Anchor, Font, Spot, Svg, spot};
use super::{grid, overlay};

/// Any two are at least 20 CIELAB units apart, also as seen with protanopia, deuteranopia and
/// tritanopia (Machado's simulation).
pub const COLOURS: [u32; 16] = [
    0x0077aa, 0xee9900, 0x550066, 0x44bb88, 0xaa2244, 0x8800ff, 0x223300, 0x99bbff, 0xff5566,
    0x996600, 0x4422aa, 0x777788, 0xcc55ff, 0xeebb66, 0x770044, 0xbbbbcc,
];
/// A curve is too flat to read if it stays within this share of the common scale around zero.
const FLAT: f64 = 0.1;

pub const TEXT: Font = Font {
    size: 15.0,
    colour: INK,
};
/// The height of a line of text. All lengths are in pixels.
pub const LINE: f64 = 22.0;
pub const MARGIN: f64 = 20.0;
pub const SWATCH: f64 = 26.0;
/// From the panels down to the title of the time, and from there to the last line.
const TITLE_DROP: f64 = 1.8 * LINE;
const FOOTER_DROP: f64 = 1.2 * LINE;
const NAME_DOT_RADIUS: f64 = 5.0;
pub const NAME_INDENT: f64 = 16.0;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Layout {
    /// Panels if one channel would flatten another, or if there are more than 16
    Auto,
    /// All channels on one scale
    Overlay,
    /// A panel for each channel, on a scale of its own
    Panels,
}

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

impl Chart<'_> {
    /// The picture as SVG.
    pub fn draw(&self, layout: Layout) -> String {
        let mut svg = Svg::default();
        let has_panels =
            layout == Layout::Panels || (layout == Layout::Auto && self.needs_panels());
        let (area, width) = if has_panels {
            grid::draw(self, &mut svg)
        } else {
            overlay::draw(self, &mut svg)
        };
        let beside = spot(MARGIN + LINE / 2.0, area.top.midpoint(area.bottom));
        svg.text("drift, positive when late", beside, Anchor::Upright, TEXT);
        let below = spot(area.left.midpoint(area.right), area.bottom + TITLE_DROP);
        let title = format!("time ({})", self.rows.axis.unit);
        svg.text(&title, below, Anchor::Middle, TEXT);
        let footer = below.y + FOOTER_DROP;
        self.draw_key(&mut svg, spot(area.left, footer));
        if let Some(note) = &self.note {
            svg.text(note, spot(area.right, footer), Anchor::End, SMALL);
        }
        svg.finish(spot(width, footer + MARGIN))
    }

    fn needs_panels(&self) -> bool {
        let span = |(low, high): (f64, f64)| high - low;
        let common = span(extent(self.curves));
        let is_flattened = |own: f64| own > 0.0 && own < FLAT * common;
        self.curves.len() > COLOURS.len()
            || self
                .curves
                .iter()
                .any(|curve| is_flattened(span(extent([curve]))))
    }

    fn draw_key(&self, svg: &mut Svg, mut at: Spot) {
        let quartiles = ("quartiles", panel::quartile_pen(INK));
        let trend = self.with_trend.then(|| ("trend", panel::trend_pen(INK)));
        for (name, pen) in [quartiles].into_iter().chain(trend) {
            svg.line([at, spot(at.x + SWATCH, at.y)], pen);
            at.x += SWATCH + TICK_GAP;
            svg.text(name, at, Anchor::Start, SMALL);
            at.x += SMALL.width(name) + MARGIN;
        }
    }
}
