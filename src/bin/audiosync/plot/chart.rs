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
const FONT: &str = "sans-serif";
const TEXT: u32 = 20;
const LEGEND_ROW: u32 = 28;
const LEGEND_ROWS: usize = 22;
const SWATCH: u32 = 32;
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

/// For the values behind a trend.
fn pale(RGBColor(red, green, blue): RGBColor) -> RGBColor {
    RGBColor(128 + red / 2, 128 + green / 2, 128 + blue / 2)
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

/// What is drawn.
struct Figure<'a> {
    times: &'a [f64],
    curves: &'a [Curve],
    with_trend: bool,
    /// Dots for each pixel of the picture. The bitmap has no anti-aliasing of its own.
    zoom: u32,
}

type Drawn<B> = Result<(), DrawingAreaErrorKind<<B as DrawingBackend>::ErrorType>>;

/// A line of the legend.
struct Key {
    text: String,
    colour: RGBColor,
    width: u32,
    dashed: bool,
}

impl Figure<'_> {
    fn font(&self, size: u32) -> TextStyle<'static> {
        (FONT, size * self.zoom).into()
    }

    fn label(&self, size: u32) -> TextStyle<'static> {
        self.font(size).pos(Pos::new(HPos::Left, VPos::Center))
    }

    fn keys(&self) -> Vec<Key> {
        let key = |text: String, colour: RGBColor, width: u32| Key {
            text,
            colour,
            width,
            dashed: width == 1,
        };
        let of_curve = |(index, curve): (usize, &Curve)| {
            let label: String = curve.label.chars().take(LONGEST_LABEL).collect();
            let note = if curve.quartiles.is_none() {
                " (no values)"
            } else {
                ""
            };
            key(format!("{}: {label}{note}", index + 1), colour(index), 4)
        };
        let mut keys: Vec<Key> = self.curves.iter().enumerate().map(of_curve).collect();
        keys.push(key("quartiles".to_owned(), BLACK, 1));
        keys.extend(self.with_trend.then(|| key("trend".to_owned(), BLACK, 3)));
        keys
    }

    /// The width of a column of the legend, and the size of the whole picture, in pixels.
    fn layout(&self) -> (u32, (u32, u32)) {
        let keys = self.keys();
        let widths = keys
            .iter()
            .filter_map(|key| FontDesc::from((FONT, TEXT)).box_size(&key.text).ok());
        // An SVG viewer may choose a wider font.
        let column = widths.map(|(width, _)| width * 9 / 8).max().unwrap_or(0) + SWATCH + 24;
        (
            column,
            (
                PLOT_WIDTH + column * keys.len().div_ceil(LEGEND_ROWS) as u32,
                HEIGHT,
            ),
        )
    }

    /// The legend stands beside the plot, where it can hide nothing.
    fn draw<B: DrawingBackend>(&self, backend: B) -> Drawn<B> {
        let whole = backend.into_drawing_area();
        whole.fill(&WHITE)?;
        let (area, legend) = whole.split_horizontally(PLOT_WIDTH * self.zoom);
        self.draw_plot(&area)?;
        let (column, dots) = (self.layout().0, |x: u32, y: u32| {
            ((x * self.zoom) as i32, (y * self.zoom) as i32)
        });
        for (place, key) in self.keys().into_iter().enumerate() {
            let (x, y) = (
                (place / LEGEND_ROWS) as u32 * column,
                32 + (place % LEGEND_ROWS) as u32 * LEGEND_ROW,
            );
            let (dash, step) = if key.dashed {
                (5, 12)
            } else {
                (SWATCH, SWATCH)
            };
            for start in (x..x + SWATCH).step_by(step as usize) {
                let style = key.colour.stroke_width(key.width * self.zoom);
                legend.draw(&PathElement::new(
                    [dots(start, y), dots(start + dash, y)],
                    style,
                ))?;
            }
            legend.draw_text(&key.text, &self.label(TEXT), dots(x + SWATCH + 8, y))?;
        }
        whole.present()
    }

    fn draw_plot<B: DrawingBackend>(&self, area: &DrawingArea<B, Shift>) -> Drawn<B> {
        let Self {
            times,
            curves,
            with_trend,
            zoom,
        } = *self;
        let (first, span) = (times[0], (times[times.len() - 1] - times[0]).max(1e9));
        let extremes = curves.iter().filter_map(|curve| curve.quartiles).flatten();
        let (low, high) = extremes.fold((0.0f64, 0.0f64), |(low, high), value| {
            (low.min(value), high.max(value))
        });
        let margin = (0.05 * (high - low)).max(1.0);
        let ((x_name, x_unit), (y_name, y_unit)) =
            (time_unit(span), units::unit_for(high.max(-low)));
        let scale = |(time, value): Point| (time / x_unit, value / y_unit);
        let (left, right) = (first - 0.01 * span, first + 1.01 * span);

        let mut chart = ChartBuilder::on(area)
            .margin(20 * zoom)
            .margin_right(50 * zoom)
            .x_label_area_size(55 * zoom)
            .y_label_area_size(85 * zoom)
            .build_cartesian_2d(
                left / x_unit..right / x_unit,
                (low - margin) / y_unit..(high + margin) / y_unit,
            )?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(235, 235, 235).stroke_width(zoom))
            .axis_style(BLACK.stroke_width(zoom))
            .set_all_tick_mark_size(5 * zoom)
            .label_style(self.font(TEXT))
            .x_label_formatter(&tick)
            .y_label_formatter(&tick)
            .x_desc(format!("time ({x_name})"))
            .y_desc(format!("drift ({y_name}), positive when late"))
            .draw()?;
        let across = |value: f64| [(left, value), (right, value)].map(scale);
        chart.draw_series(LineSeries::new(across(0.0), BLACK.stroke_width(zoom)))?;

        let mut steps: Vec<f64> = times
            .windows(2)
            .map(|two| two[1] - two[0])
            .filter(|step| *step > 0.0)
            .collect();
        let longest_pause = 1.75 * stats::median(&mut steps).unwrap_or(span);
        let mut ends = Vec::new();
        for (index, curve) in curves.iter().enumerate() {
            let Some([_, lower, _, upper, _]) = curve.quartiles else {
                continue;
            };
            let style = if with_trend {
                pale(colour(index))
            } else {
                colour(index)
            }
            .stroke_width(zoom);
            let outline = curve.outline(times, longest_pause, span / f64::from(PLOT_WIDTH));
            for part in &outline {
                // A thick line that zigzags gets spikes at its corners, so each piece is drawn alone.
                let pieces = part.windows(if zoom > 1 { 2 } else { part.len() });
                chart.draw_series(pieces.map(|piece| {
                    PathElement::new(piece.iter().copied().map(scale).collect::<Vec<_>>(), style)
                }))?;
                // Few or lone values would hardly show as a line.
                if part.len() == 1 || times.len() <= 150 {
                    chart.draw_series(part.iter().map(|&point| {
                        Circle::new(scale(point), 3 * zoom, colour(index).filled())
                    }))?;
                }
            }
            for quartile in [lower, upper] {
                chart.draw_series(DashedLineSeries::new(
                    across(quartile),
                    5 * zoom,
                    7 * zoom,
                    colour(index).stroke_width(zoom),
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
                    colour(index).stroke_width(3 * zoom),
                ))?;
            }
            let end = trend.last().or(outline.last()).and_then(|part| part.last());
            ends.extend(
                end.map(|&(_, value)| (chart.backend_coord(&scale((right, value))), index + 1)),
            );
        }

        // Each curve's number stands level with its end, or as near as the others allow.
        ends.sort_by_key(|((_, y), _)| *y);
        let (row, mut free) = (14 * zoom as i32, 0);
        for (place, ((x, y), number)) in ends.iter().enumerate() {
            let lowest = (HEIGHT * zoom) as i32 - row * (ends.len() - place) as i32;
            let y = (*y).min(lowest).max(free);
            area.draw_text(
                &number.to_string(),
                &self.label(15),
                (x + 6 * zoom as i32, y),
            )?;
            free = y + row;
        }
        Ok(())
    }

    fn png(&self) -> Result<Vec<u8>> {
        let (zoom, (width, height)) = (self.zoom as usize, self.layout().1);
        let line = width as usize * zoom * 3;
        let mut dots = vec![0; line * height as usize * zoom];
        self.draw(BitMapBackend::with_buffer(
            &mut dots,
            (width * self.zoom, height * self.zoom),
        ))?;
        let mut pixels = Vec::new();
        for lines in dots.chunks(line * zoom) {
            pixels.extend((0..width as usize * 3).map(|at| {
                let first = at / 3 * 3 * zoom + at % 3;
                let covered = (0..zoom * zoom)
                    .map(|dot| usize::from(lines[first + dot / zoom * line + dot % zoom * 3]));
                (covered.sum::<usize>() / (zoom * zoom)) as u8
            }));
        }
        let mut bytes = Vec::new();
        let mut encoder = png::Encoder::new(&mut bytes, width, height);
        encoder.set_color(png::ColorType::Rgb);
        encoder.write_header()?.write_image_data(&pixels)?;
        Ok(bytes)
    }
}

pub fn write(times: &[f64], curves: &[Curve], with_trend: bool, output: &Path) -> Result<()> {
    plotters::style::register_font(FONT, FontStyle::Normal, dejavu::sans::regular())
        .map_err(|_| anyhow!("the built-in font is damaged"))?;
    let figure = Figure {
        times,
        curves,
        with_trend,
        zoom: 1,
    };
    let bytes = if files::has_extension(output, "svg") {
        let mut svg = String::new();
        figure.draw(SVGBackend::with_string(&mut svg, figure.layout().1))?;
        svg.into_bytes()
    } else {
        Figure { zoom: 2, ..figure }.png()?
    };
    files::replace(output, |path| Ok(std::fs::write(path, &bytes)?))
}
