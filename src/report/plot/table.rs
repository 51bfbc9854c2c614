//! Reads a drift CSV: the C element's or ours, as written or as a spreadsheet saved it.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use csv::StringRecord;

use super::number::{self, Cell};

/// 64 channels, and room for notes.
const MAX_COLUMNS: usize = 72;
const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// Rows that show which delimiter a file has, and how long its values are.
const SAMPLE: usize = 200;

/// Nanoseconds, in order of time. A missing value is NaN.
#[derive(Debug, Default)]
pub struct Table {
    pub times: Vec<f64>,
    /// Without empty ones at the end, unless the header names them.
    pub columns: Vec<Vec<f64>>,
    /// The number of drift columns with those.
    pub width: usize,
    pub labels: Vec<String>,
    /// What was left out, for the user.
    pub notes: Vec<String>,
}

fn records(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes())
}

/// The delimiter under which the most rows are nothing but numbers. Decimal commas make the comma
/// look like one, so it loses a tie.
fn delimiter(text: &str) -> u8 {
    let numeric_rows = |delimiter: &u8| {
        let is_numeric = |record: &StringRecord| {
            let cells: Vec<Cell> = record.iter().map(number::parse).collect();
            cells.len() > 1
                && !cells.contains(&Cell::Text)
                && cells.iter().any(|cell| *cell != Cell::Empty)
        };
        records(text, *delimiter)
            .into_records()
            .take(SAMPLE)
            .flatten()
            .filter(is_numeric)
            .count()
    };
    DELIMITERS
        .into_iter()
        .max_by_key(numeric_rows)
        .filter(|best| numeric_rows(best) > 0)
        .unwrap_or(b',')
}

/// Our own header says `channel_3_ns`, which a spreadsheet may have turned into `Channel 3 Ns`.
fn label(title: &str) -> String {
    let words = title.to_lowercase().replace('_', " ");
    match words.strip_suffix(" ns") {
        Some(name) if name.starts_with("channel ") => name.to_owned(),
        _ => title.to_owned(),
    }
}

/// The rows so far, by the file's columns.
#[derive(Default)]
struct Rows {
    columns: Vec<Vec<f64>>,
    count: usize,
    /// For each column with text, where the first is.
    texts: BTreeMap<usize, String>,
    decimal_marks: Vec<char>,
    /// Row, column and mark of the values that depend on which mark is decimal.
    ambiguous: Vec<(usize, usize, char)>,
    first_ambiguous: Option<String>,
}

impl Rows {
    fn push(&mut self, record: &StringRecord, line: u64) -> Result<()> {
        for (column, text) in record.iter().enumerate() {
            let place = || format!("line {line} has {text:?}");
            let value = match number::parse(text) {
                Cell::Empty if column >= MAX_COLUMNS => continue,
                Cell::Empty => f64::NAN,
                Cell::Number(value, mark) => {
                    self.decimal_marks
                        .extend(mark.filter(|mark| !self.decimal_marks.contains(mark)));
                    value
                }
                Cell::Ambiguous(digits, mark) => {
                    self.first_ambiguous.get_or_insert_with(place);
                    self.ambiguous.push((self.count, column, mark));
                    digits
                }
                Cell::Text => {
                    self.texts.entry(column).or_insert_with(place);
                    f64::NAN
                }
            };
            ensure!(
                column < MAX_COLUMNS,
                "line {line} has more than the limit of {MAX_COLUMNS} columns"
            );
            if column == self.columns.len() {
                self.columns.push(vec![f64::NAN; self.count]);
            }
            self.columns[column].push(value);
        }
        self.count += 1;
        self.columns
            .iter_mut()
            .for_each(|column| column.resize(self.count, f64::NAN));
        Ok(())
    }

    fn resolve_marks(&mut self) -> Result<()> {
        match (self.decimal_marks.as_slice(), &self.first_ambiguous) {
            (_, None) => {}
            (&[decimal], _) => {
                let fractions = self.ambiguous.iter().filter(|(.., mark)| *mark == decimal);
                fractions.for_each(|&(row, column, _)| self.columns[column][row] /= 1000.0);
            }
            (_, Some(place)) => bail!(
                "{place}, which may be thousands or a fraction; save the file without thousands separators"
            ),
        }
        Ok(())
    }

    fn sort_by_column(&mut self, key: usize) {
        if !self.columns[key].is_sorted() {
            let mut order: Vec<usize> = (0..self.count).collect();
            order.sort_by(|&a, &b| self.columns[key][a].total_cmp(&self.columns[key][b]));
            self.columns
                .iter_mut()
                .for_each(|column| *column = order.iter().map(|&row| column[row]).collect());
        }
    }
}

fn has_values(column: &[f64]) -> bool {
    column.iter().any(|value| !value.is_nan())
}

/// Whether the last record, which no line break ends, is only the start of one.
fn is_cut_off(last: &StringRecord, before: &[StringRecord]) -> bool {
    let end = last.len() - 1;
    let mut others = before.iter().filter_map(|record| record.get(end));
    let own = last[end].trim();
    let shorter_than_all = others.clone().count() > 1
        && others.all(|other| other.trim().len() > own.len() && other.len() > 4);
    before.iter().all(|record| record.len() > last.len()) || shorter_than_all || own == "-"
}

/// What the start of a file shows of its layout.
struct Layout {
    /// The records before the data: titles, the header, units.
    preamble: usize,
    header: StringRecord,
    time_column: usize,
}

impl Layout {
    fn of(text: &str, delimiter: u8) -> Self {
        let start: Vec<StringRecord> = records(text, delimiter)
            .into_records()
            .take(SAMPLE)
            .flatten()
            .collect();
        let filled =
            |record: &StringRecord| record.iter().filter(|cell| !cell.trim().is_empty()).count();
        // A header may number its channels, and a title may have a year in one cell.
        let is_data = |record: &StringRecord| {
            let numbers: Vec<f64> = record
                .iter()
                .filter_map(|cell| number::parse(cell).value())
                .collect();
            let only_numbers = record.len() > 1
                && !numbers.is_empty()
                && !record.iter().any(|cell| number::parse(cell) == Cell::Text);
            only_numbers
                || (numbers.len() > 1
                    && numbers
                        .iter()
                        .any(|number| number.abs() > MAX_COLUMNS as f64))
        };
        let preamble = start.iter().position(is_data).unwrap_or(start.len());
        let width = start.get(preamble).map_or(0, filled).max(2);
        let header = start[..preamble]
            .iter()
            .rev()
            .filter(|record| filled(record) >= width)
            .max_by_key(|record| filled(record));
        let header = header.cloned().unwrap_or_default();

        let first_number = |record: &StringRecord| {
            record
                .iter()
                .position(|cell| number::parse(cell).value().is_some())
        };
        let named = header
            .iter()
            .position(|title| title.to_lowercase().contains("timestamp"));
        let time_column = named
            .or(start[preamble..].iter().filter_map(first_number).min())
            .unwrap_or(0);
        Self {
            preamble,
            header,
            time_column,
        }
    }
}

impl Table {
    pub fn parse(text: &str) -> Result<Self> {
        let mut table = Self::default();
        let mut rows = Rows::default();
        let text = text.trim_end_matches(['\0', '\u{1a}']);
        let delimiter = delimiter(text);
        let layout = Layout::of(text, delimiter);
        let mut reader = records(text, delimiter);
        let mut record = StringRecord::new();
        let mut last_rows = Vec::new();
        let mut skipped = Vec::new();
        reader.records().take(layout.preamble).for_each(drop);
        while reader.read_record(&mut record)? {
            let (line, at) = record
                .position()
                .map_or((0, 0), |position| (position.line(), position.byte()));
            if record
                .get(layout.time_column)
                .and_then(|cell| number::parse(cell).value())
                .is_none()
            {
                let is_nothing =
                    record == layout.header || record.iter().all(|cell| cell.trim().is_empty());
                skipped.extend((!is_nothing).then_some(line));
                continue;
            }
            let is_last =
                reader.position().byte() as usize >= text.len() && !text.ends_with(['\n', '\r']);
            if is_last && !last_rows.is_empty() && is_cut_off(&record, &last_rows) {
                table
                    .notes
                    .push(format!("the last line, {line}, is cut off and left out"));
                break;
            }
            rows.push(&record, line)?;
            if text.len() - (at as usize) < 64 * SAMPLE {
                last_rows.push(record.clone());
            }
        }
        ensure!(
            rows.columns.len() > 1,
            "it has no rows of a timestamp and drifts; `audiosync measure` makes them"
        );
        table.notes.extend(skipped.first().map(|first| {
            format!(
                "{} lines without a timestamp are left out, the first at line {first}",
                skipped.len()
            )
        }));
        rows.resolve_marks()?;
        rows.sort_by_column(layout.time_column);

        for (index, column) in rows.columns.into_iter().enumerate() {
            let title = label(layout.header.get(index).unwrap_or_default().trim());
            match rows.texts.get(&index) {
                Some(place) if has_values(&column) => bail!(
                    "{place} where a number of nanoseconds should be; correct it or empty the cell"
                ),
                Some(_) => table
                    .notes
                    .push(format!("column {} holds text, and is left out", index + 1)),
                None if index == layout.time_column => table.times = column,
                None if index < layout.time_column && title.is_empty() => {}
                None => {
                    table.labels.push(title);
                    table.columns.push(column);
                }
            }
        }
        table.width = table.columns.len();
        let is_used = |column: &usize| {
            !table.labels[*column].is_empty() || has_values(&table.columns[*column])
        };
        table
            .columns
            .truncate((0..table.width).rfind(is_used).map_or(0, |last| last + 1));
        Ok(table)
    }
}
