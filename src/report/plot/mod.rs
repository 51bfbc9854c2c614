//! Draws each channel's drift over time.

mod axis;
mod chart;
mod curve;
mod grid;
mod number;
mod overlay;
mod panel;
mod picture;
mod png;
mod svg;
mod table;

use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use unicode_width::UnicodeWidthStr;

use self::chart::Chart;
use self::curve::Curve;
use self::panel::Rows;
pub use self::picture::Layout;
use self::table::Table;
use crate::report::{files, units};

const LIMIT: u64 = 1 << 30;

pub struct Style {
    pub layout: Layout,
    pub with_trend: bool,
    pub trim_outliers: bool,
    /// Rows that are left out at the start.
    pub trim_beginning: usize,
    /// For each drift column.
    pub labels: Vec<String>,
}

/// Fails before any work is done if `output` cannot be a picture.
pub fn check_output(output: &Path) -> Result<()> {
    let known = ["png", "svg"]
        .iter()
        .any(|extension| files::has_extension(output, extension));
    ensure!(
        known,
        "cannot tell what to make of {}; end its name in .png or .svg",
        output.display()
    );
    files::ensure_creatable(output)
}

/// Draws `csv`, and returns the table of quartiles. Unnamed columns skip the number `reference`.
pub fn draw(csv: &[u8], reference: usize, style: &Style, output: &Path) -> Result<String> {
    let table = Table::parse(&crate::system::text::decode(csv))?;
    table
        .notes
        .iter()
        .for_each(|note| eprintln!("audiosync: {note}"));
    let rows = table.times.len();
    let columns = table.columns.len().max(style.labels.len().min(table.width));
    ensure!(
        style.trim_beginning < rows,
        "--trim-beginning {} leaves nothing of the {rows} rows",
        style.trim_beginning
    );
    ensure!(
        style.labels.len() <= columns,
        "there are {} labels for {columns} drift columns",
        style.labels.len()
    );

    let curves: Vec<Curve> = (0..columns)
        .map(|column| {
            let given = [&style.labels, &table.labels]
                .into_iter()
                .filter_map(|labels| labels.get(column))
                .find(|label| !label.is_empty());
            let label = given.cloned().unwrap_or_else(|| {
                format!("channel {}", column + usize::from(column >= reference))
            });
            let values = table
                .columns
                .get(column)
                .map_or(&[][..], |values| &values[style.trim_beginning..]);
            // SVG does not allow these, and they would garble a terminal.
            let is_illegal = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
            Curve::new(label.replace(is_illegal, " "), values, style.trim_outliers)
        })
        .collect();
    ensure!(
        curves.iter().any(|curve| curve.quartiles.is_some()),
        "every drift cell is empty, so there is nothing to draw"
    );
    let chart = Chart {
        rows: Rows::new(&table.times[style.trim_beginning..]),
        curves: &curves,
        with_trend: style.with_trend,
        note: trimming_note(&table, &curves, style),
    };
    save(picture::draw(&chart, style.layout), output)?;
    quartile_table(&curves)
}

/// Says how many values `style` leaves out.
fn trimming_note(table: &Table, curves: &[Curve], style: &Style) -> Option<String> {
    let count =
        |count: usize, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let mut parts = Vec::new();
    if style.trim_beginning > 0 {
        let cells = table
            .columns
            .iter()
            .flat_map(|column| &column[..style.trim_beginning]);
        let values = count(cells.filter(|value| !value.is_nan()).count(), "value");
        let rows = count(style.trim_beginning, "row");
        parts.push(format!("{rows} at the beginning ({values})"));
    }
    if style.trim_outliers {
        parts.push(count(
            curves.iter().map(|curve| curve.trimmed).sum(),
            "outlier",
        ));
    }
    (!parts.is_empty()).then(|| format!("Trimmed: {}", parts.join(" and ")))
}

fn save(svg: String, output: &Path) -> Result<()> {
    let bytes = if files::has_extension(output, "svg") {
        svg.into_bytes()
    } else {
        let png = png::render(&svg)?;
        if !png.missing.is_empty() {
            eprintln!(
                "audiosync: no installed font has {}, so the picture shows boxes; install one \
                 (on Debian, fonts-noto-cjk or fonts-noto-core), or write SVG",
                String::from_iter(png.missing)
            );
        }
        png.bytes
    };
    files::replace(output, |path| Ok(std::fs::write(path, &bytes)?))
}

fn quartile_table(curves: &[Curve]) -> Result<String> {
    let widths = curves.iter().map(|curve| curve.label.width());
    let width = widths.max().unwrap_or(0);
    let titles = [
        "minimum",
        "1st quartile",
        "median",
        "3rd quartile",
        "maximum",
    ]
    .map(|title| format!("{title:>16}"))
    .concat();
    let mut text = format!("{:width$}{titles}  values  outliers\n", "");
    for curve in curves {
        let five = curve
            .quartiles
            .map_or(std::array::from_fn(|_| "-".to_owned()), |values| {
                values.map(units::show)
            });
        let count = curve.values.iter().filter(|value| !value.is_nan()).count();
        writeln!(
            text,
            "{}{}{}  {count:>6}  {:>8}",
            curve.label,
            " ".repeat(width - curve.label.width()),
            five.map(|cell| format!("{cell:>16}")).concat(),
            curve.outliers
        )?;
    }
    Ok(text)
}

/// Like [`draw`], for a CSV file.
pub fn draw_file(input: &Path, style: &Style, output: &Path) -> Result<String> {
    files::ensure_distinct(output, &[input])?;
    check_output(output)?;
    let name = files::input_name(input);
    let csv = crate::system::text::read_limited(files::input_path(input), LIMIT)
        .with_context(|| format!("cannot read {name}"))?;
    draw(&csv, 0, style, output).with_context(|| format!("cannot plot {name}"))
}
