//! Chooses a layout for the picture, and puts its titles and its key around it.

use super::chart::{COLOURS, Chart, LINE, MARGIN, SWATCH, TEXT, extent};
use super::panel::{self, INK, SMALL, TICK_GAP};
use super::svg::{Anchor, Spot, Svg, spot};
use super::{grid, overlay};

/// A curve is too flat to read if it stays within this share of the common scale around zero.
const FLAT: f64 = 0.1;
/// From the panels down to the title of the time, and from there to the last line.
const TITLE_DROP: f64 = 1.8 * LINE;
const FOOTER_DROP: f64 = 1.2 * LINE;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Layout {
    /// Panels if one channel would flatten another, or if there are more than 16
    Auto,
    /// All channels on one scale
    Overlay,
    /// A panel for each channel, on a scale of its own
    Panels,
}

/// The picture as SVG.
pub fn draw(chart: &Chart, layout: Layout) -> String {
    let mut svg = Svg::default();
    let has_panels = layout == Layout::Panels || (layout == Layout::Auto && needs_panels(chart));
    let (area, width) = if has_panels {
        grid::draw(chart, &mut svg)
    } else {
        overlay::draw(chart, &mut svg)
    };
    let beside = spot(MARGIN + LINE / 2.0, area.top.midpoint(area.bottom));
    svg.text("drift, positive when late", beside, Anchor::Upright, TEXT);
    let below = spot(area.left.midpoint(area.right), area.bottom + TITLE_DROP);
    let title = format!("time ({})", chart.rows.axis.unit);
    svg.text(&title, below, Anchor::Middle, TEXT);
    let footer = below.y + FOOTER_DROP;
    draw_key(chart, &mut svg, spot(area.left, footer));
    if let Some(note) = &chart.note {
        svg.text(note, spot(area.right, footer), Anchor::End, SMALL);
    }
    svg.finish(spot(width, footer + MARGIN))
}

fn needs_panels(chart: &Chart) -> bool {
    let span = |(low, high): (f64, f64)| high - low;
    let common = span(extent(chart.curves));
    let is_flattened = |own: f64| own > 0.0 && own < FLAT * common;
    chart.curves.len() > COLOURS.len()
        || chart
            .curves
            .iter()
            .any(|curve| is_flattened(span(extent([curve]))))
}

fn draw_key(chart: &Chart, svg: &mut Svg, mut at: Spot) {
    let quartiles = ("quartiles", panel::quartile_pen(INK));
    let trend = chart.with_trend.then(|| ("trend", panel::trend_pen(INK)));
    for (name, pen) in [quartiles].into_iter().chain(trend) {
        svg.line([at, spot(at.x + SWATCH, at.y)], pen);
        at.x += SWATCH + TICK_GAP;
        svg.text(name, at, Anchor::Start, SMALL);
        at.x += SMALL.width(name) + MARGIN;
    }
}
