//! Draws the curves as PNG or SVG, with a font that is part of the program.

use std::path::Path;

use anyhow::{Result, anyhow};
use gstaudiosync::dsp::stats;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::curve::{Curve, Point};
use crate::{files, units};

const PLOT_WIDTH: u32 = 1300;
const HEIGHT: u32 = 760;
const FONT: (&str, u32) = ("sans-serif", 18);
const LEGEND_ROW: i32 = 28;
const LEGEND_ROWS: usize = 22;
const SWATCH: i32 = 32;
/// Characters of a label that the legend shows.
const LONGEST_LABEL: usize = 60;

/// Any two are at least 20 CIELAB units apart, also as seen with protanopia, deuteranopia and
/// tritanopia (Machado's simulation). Each curve has its number at its end too.
const COLOURS: [u32; 16] = [
    0x0077aa, 0xee9900, 0x550066, 0x44bb88, 0xaa2244, 0x8800ff, 0x223300, 0x99bbff, 0xff5566,
    0x996600, 0x4422aa, 0x777788, 0xcc55ff, 0xeebb66, 0x770044, 0xbbbbcc,
];

fn colour(index: usize) -> RGBColor {
    let [_, red, green, blue] = COLOURS[index % COLOURS.len()].to_be_bytes();
    RGBColor(red, green, blue)
}

fn time_unit(span: f64) -> (&'static str, f64) {
    match span / 1e9 {
        ..600.0 => ("s", 1e9),
        ..36_000.0 => ("min", 60e9),
        ..345_600.0 => ("h", 3600e9),
        _ => ("days", 86_400e9),
    }
}

/// A tick's value without the noise of binary fractions.
fn tick(value: &f64) -> String {
    format!("{}", (value * 1e9).round() / 1e9 + 0.0)
}

fn legend_entries(curves: &[Curve], with_trend: bool) -> Vec<(String, ShapeStyle, bool)> {
    let entry = |(index, curve): (usize, &Curve)| {
        let label: String = curve.label.chars().take(LONGEST_LABEL).collect();
        let note = if curve.quartiles.is_none() {
            " (no values)"
        } else {
            ""
        };
        (
            format!("{}: {label}{note}", index + 1),
            colour(index).stroke_width(4),
            false,
        )
    };
    let mut entries: Vec<_> = curves.iter().enumerate().map(entry).collect();
    entries.push(("quartiles".to_owned(), BLACK.stroke_width(1), true));
    entries.extend(with_trend.then(|| ("trend".to_owned(), BLACK.stroke_width(3), false)));
    entries
}

fn draw_curves<B: DrawingBackend>(
    area: &DrawingArea<B, Shift>,
    times: &[f64],
    curves: &[Curve],
    with_trend: bool,
) -> Result<(), DrawingAreaErrorKind<B::ErrorType>> {
    let (first, last) = (times[0], times[times.len() - 1]);
    let span = (last - first).max(1e9);
    let extremes = curves.iter().filter_map(|curve| curve.quartiles).flatten();
    let (low, high) = extremes.fold((0.0f64, 0.0f64), |(low, high), value| {
        (low.min(value), high.max(value))
    });
    let margin = (0.05 * (high - low)).max(1.0);
    let ((x_name, x_unit), (y_name, y_unit)) = (time_unit(span), units::unit_for(high.max(-low)));
    let scale = |(time, value): Point| (time / x_unit, value / y_unit);
    let (left, right) = (first - 0.01 * span, first + 1.03 * span);

    let mut chart = ChartBuilder::on(area)
        .margin(20)
        .x_label_area_size(55)
        .y_label_area_size(85)
        .build_cartesian_2d(
            left / x_unit..right / x_unit,
            (low - margin) / y_unit..(high + margin) / y_unit,
        )?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(RGBColor(235, 235, 235))
        .label_style(FONT)
        .x_label_formatter(&tick)
        .y_label_formatter(&tick)
        .x_desc(format!("time ({x_name})"))
        .y_desc(format!("drift ({y_name}), positive when late"))
        .draw()?;
    let across = |value: f64| [(left, value), (right, value)].map(scale);
    chart.draw_series(LineSeries::new(across(0.0), BLACK))?;

    let mut steps: Vec<f64> = times
        .windows(2)
        .map(|two| two[1] - two[0])
        .filter(|step| *step > 0.0)
        .collect();
    let longest_pause = 1.75 * stats::median(&mut steps).unwrap_or(span);
    for (index, curve) in curves.iter().enumerate() {
        let Some([_, lower, _, upper, _]) = curve.quartiles else {
            continue;
        };
        let style = if with_trend {
            colour(index).mix(0.6).stroke_width(1)
        } else {
            colour(index).stroke_width(1)
        };
        let outline = curve.outline(times, longest_pause, span / f64::from(PLOT_WIDTH));
        for part in &outline {
            chart.draw_series(LineSeries::new(part.iter().copied().map(scale), style))?;
            // Few or lone values would hardly show as a line.
            if part.len() == 1 || times.len() <= 150 {
                chart.draw_series(
                    part.iter()
                        .map(|&point| Circle::new(scale(point), 2, colour(index).filled())),
                )?;
            }
        }
        for quartile in [lower, upper] {
            chart.draw_series(DashedLineSeries::new(
                across(quartile),
                5,
                7,
                colour(index).stroke_width(1),
            ))?;
        }
        let trend = if with_trend {
            curve.trend(times, longest_pause)
        } else {
            Vec::new()
        };
        for part in &trend {
            chart.draw_series(LineSeries::new(
                part.iter().copied().map(scale),
                colour(index).stroke_width(3),
            ))?;
        }
        let number = TextStyle::from((FONT.0, 15)).pos(Pos::new(HPos::Left, VPos::Center));
        let end = trend.last().or(outline.last()).and_then(|part| part.last());
        chart.draw_series(end.map(|&(time, value)| {
            Text::new(
                (index + 1).to_string(),
                scale((time + 0.006 * span, value)),
                number.clone(),
            )
        }))?;
    }
    Ok(())
}

pub fn write(times: &[f64], curves: &[Curve], with_trend: bool, output: &Path) -> Result<()> {
    plotters::style::register_font(FONT.0, FontStyle::Normal, dejavu::sans::regular())
        .map_err(|_| anyhow!("the built-in font is damaged"))?;
    let entries = legend_entries(curves, with_trend);
    let widths = entries
        .iter()
        .filter_map(|(text, ..)| FontDesc::from(FONT).box_size(text).ok());
    // An SVG viewer may choose a wider font.
    let column = widths
        .map(|(width, _)| width as i32 * 9 / 8)
        .max()
        .unwrap_or(0)
        + SWATCH
        + 24;
    let size = (
        PLOT_WIDTH + column as u32 * entries.len().div_ceil(LEGEND_ROWS) as u32,
        HEIGHT,
    );

    /// The legend stands beside the plot, where it can hide nothing.
    fn draw<B: DrawingBackend>(
        backend: B,
        entries: &[(String, ShapeStyle, bool)],
        column: i32,
        plot: impl FnOnce(&DrawingArea<B, Shift>) -> Result<(), DrawingAreaErrorKind<B::ErrorType>>,
    ) -> Result<(), DrawingAreaErrorKind<B::ErrorType>> {
        let whole = backend.into_drawing_area();
        whole.fill(&WHITE)?;
        let (area, legend) = whole.split_horizontally(PLOT_WIDTH);
        plot(&area)?;
        for (place, (text, style, dashed)) in entries.iter().enumerate() {
            let (x, y) = (
                (place / LEGEND_ROWS) as i32 * column,
                32 + (place % LEGEND_ROWS) as i32 * LEGEND_ROW,
            );
            let (dash, step) = if *dashed { (5, 12) } else { (SWATCH, SWATCH) };
            for start in (x..x + SWATCH).step_by(step as usize) {
                legend.draw(&PathElement::new([(start, y), (start + dash, y)], *style))?;
            }
            legend.draw_text(
                text,
                &TextStyle::from(FONT).pos(Pos::new(HPos::Left, VPos::Center)),
                (x + SWATCH + 8, y),
            )?;
        }
        whole.present()
    }

    let mut bytes = Vec::new();
    if files::has_extension(output, "svg") {
        let mut svg = String::new();
        draw(
            SVGBackend::with_string(&mut svg, size),
            &entries,
            column,
            |area| draw_curves(area, times, curves, with_trend),
        )?;
        bytes = svg.into_bytes();
    } else {
        let mut pixels = vec![0; (size.0 * size.1 * 3) as usize];
        draw(
            BitMapBackend::with_buffer(&mut pixels, size),
            &entries,
            column,
            |area| draw_curves(area, times, curves, with_trend),
        )?;
        let mut encoder = png::Encoder::new(&mut bytes, size.0, size.1);
        encoder.set_color(png::ColorType::Rgb);
        encoder.write_header()?.write_image_data(&pixels)?;
    }
    files::replace(output, |path| Ok(std::fs::write(path, &bytes)?))
}
