//! All curves in one panel, on one scale.

use super::axis::Axis;
use super::chart::{
    Chart, LINE, MARGIN, NAME_INDENT, SWATCH, TEXT, colour, draw_name, extent, left_edge,
};
use super::panel::Panel;
use super::svg::{Area, Pen, Spot, Svg, spot};

const LONGEST_NAME: f64 = 480.0;
const SHARED_PANEL: Spot = Spot { x: 960.0, y: 520.0 };
const LEADER_WIDTH: f64 = 0.7;

/// Returns the area of the panel, and the width of the picture.
pub fn draw(chart: &Chart, svg: &mut Svg) -> (Area, f64) {
    let (low, high) = extent(chart.curves);
    let drift = Axis::drift(low, high);
    let height = SHARED_PANEL.y.max(chart.curves.len() as f64 * LINE);
    let left = left_edge([&drift], height);
    let area = Area {
        left,
        top: MARGIN,
        right: left + SHARED_PANEL.x,
        bottom: MARGIN + height,
    };
    let panel = Panel {
        area,
        rows: &chart.rows,
        drift: &drift,
    };
    panel.draw_axes(svg);
    let ends: Vec<Option<f64>> = (chart.curves.iter().enumerate())
        .map(|(index, curve)| panel.draw_curve(svg, curve, colour(index), chart.with_trend))
        .map(|end| end.map(|end| panel.y(end)))
        .collect();
    (area, draw_legend(chart, svg, area, &ends) + MARGIN)
}

/// Names each curve level with its end, or as near as the others allow. Returns the right edge.
fn draw_legend(chart: &Chart, svg: &mut Svg, area: Area, ends: &[Option<f64>]) -> f64 {
    let end = |index: &usize| ends[*index].unwrap_or(area.bottom);
    let mut order: Vec<usize> = (0..ends.len()).collect();
    order.sort_by(|a, b| end(a).total_cmp(&end(b)));
    let mut heights: Vec<f64> = order.iter().map(end).collect();
    spread(&mut heights, area);
    let mut widest = 0f64;
    for (index, y) in std::iter::zip(order, heights) {
        let curve = &chart.curves[index];
        let at = spot(area.right + SWATCH, y);
        if let Some(end) = ends[index] {
            svg.line(
                [spot(area.right, end), at],
                Pen::new(colour(index), LEADER_WIDTH),
            );
        }
        let mut name = TEXT.shorten(&curve.label, LONGEST_NAME);
        if let Some(remark) = curve.remark() {
            name += &format!(" ({remark})");
        }
        draw_name(svg, &name, at, colour(index));
        widest = widest.max(TEXT.width(&name));
    }
    area.right + SWATCH + NAME_INDENT + widest
}

/// Moves sorted `heights` apart until each has a line, within `area`.
fn spread(heights: &mut [f64], area: Area) {
    let mut free = area.top;
    for y in heights.iter_mut() {
        *y = y.max(free);
        free = *y + LINE;
    }
    free = area.bottom;
    for y in heights.iter_mut().rev() {
        *y = y.min(free);
        free = *y - LINE;
    }
}
