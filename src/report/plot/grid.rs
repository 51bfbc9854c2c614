//! A panel for each curve, on a scale of its own.

use super::axis::Axis;
use super::chart::{COLOURS, Chart, LINE, MARGIN, NAME_INDENT, TEXT, colour, draw_name, left_edge};
use super::curve::Curve;
use super::panel::{Panel, SMALL};
use super::svg::{Anchor, Area, Svg, spot};
use crate::report::units;

/// Room for the ticks of one panel and the heading of the next.
const ROW_GAP: f64 = 2.8 * LINE;
const HEADING_RISE: f64 = 0.6 * LINE;
/// The last tick of the time may reach past its panel.
const RIGHT_MARGIN: f64 = 1.5 * MARGIN;

/// Returns the area around all panels, and the width of the picture.
pub fn draw(chart: &Chart, svg: &mut Svg) -> (Area, f64) {
    let (columns, size) = match chart.curves.len() {
        ..=2 => (1, spot(1060.0, 240.0)),
        3..=6 => (1, spot(1060.0, 130.0)),
        7..=16 => (2, spot(540.0, 110.0)),
        17..=33 => (3, spot(400.0, 90.0)),
        _ => (4, spot(360.0, 90.0)),
    };
    let axis = |curve: &Curve| {
        curve
            .quartiles
            .map(|[low, .., high]| Axis::drift(low, high))
    };
    let axes: Vec<Option<Axis>> = chart.curves.iter().map(axis).collect();
    let left = left_edge(axes.iter().flatten(), size.y);
    // The title of the drift stands only before the first column, and leaves a gap before the others.
    let step = spot(size.x + left - MARGIN, size.y + ROW_GAP);
    let cell = |column: usize, row: usize| {
        let corner = spot(
            left + column as f64 * step.x,
            MARGIN + LINE + row as f64 * step.y,
        );
        Area {
            left: corner.x,
            top: corner.y,
            right: corner.x + size.x,
            bottom: corner.y + size.y,
        }
    };
    for (index, (curve, drift)) in std::iter::zip(chart.curves, &axes).enumerate() {
        let area = cell(index % columns, index / columns);
        // Where colours would repeat, they would suggest a link.
        let colour = colour(if axes.len() > COLOURS.len() { 0 } else { index });
        draw_heading(svg, curve, area, colour);
        if let Some(drift) = drift {
            let rows = &chart.rows;
            let panel = Panel { area, rows, drift };
            panel.draw_axes(svg);
            panel.draw_curve(svg, curve, colour, chart.with_trend);
        }
    }
    let last = cell(columns - 1, (axes.len() - 1) / columns);
    let all = Area {
        left,
        top: cell(0, 0).top,
        ..last
    };
    (all, all.right + RIGHT_MARGIN)
}

/// The line above a curve's own panel: its name, and its figures at the right.
fn draw_heading(svg: &mut Svg, curve: &Curve, area: Area, colour: u32) {
    let y = area.top - HEADING_RISE;
    let median = curve.quartiles.map(|[_, _, median, ..]| {
        let (unit, size) = units::unit_for(median);
        let decimals = if size > 1.0 { 3 } else { 0 };
        format!("median {:.decimals$} {unit}", median.round() / size + 0.0).replace('-', "−")
    });
    let room = |figures: &str| area.right - area.left - NAME_INDENT - SMALL.width(figures);
    let figures: Vec<String> = median.into_iter().chain(curve.remark()).collect();
    let mut figures = figures.join(", ");
    // The name matters more than the median, which the ticks show too.
    if TEXT.width(&curve.label) > room(&figures) {
        figures = curve.remark().unwrap_or_default();
    }
    svg.text(&figures, spot(area.right, y), Anchor::End, SMALL);
    draw_name(
        svg,
        &TEXT.shorten(&curve.label, room(&figures)),
        spot(area.left, y),
        colour,
    );
}
