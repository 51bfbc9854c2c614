//! Reads a drift CSV: the C element's or ours, as written or as a spreadsheet saved it.

use anyhow::{Result, bail, ensure};
use gstaudiosync::pcm::MAX_CHANNELS;

use super::number::{self, Cell};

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
        let is_numeric = |record: &csv::StringRecord| {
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

/// Our own header says `channel_3_ns`.
fn label(title: &str) -> String {
    let number = title
        .strip_prefix("channel_")
        .and_then(|rest| rest.strip_suffix("_ns"));
    number.map_or_else(|| title.to_owned(), |number| format!("channel {number}"))
}

/// The rows so far, with the time as column 0.
#[derive(Default)]
struct Rows {
    columns: Vec<Vec<f64>>,
    count: usize,
    decimal_marks: Vec<char>,
    /// Row, column and mark of the values that depend on which mark is decimal.
    ambiguous: Vec<(usize, usize, char)>,
    first_ambiguous: Option<String>,
}

impl Rows {
    fn push<'a>(&mut self, cells: impl Iterator<Item = &'a str>, line: u64) -> Result<()> {
        for (column, text) in cells.enumerate() {
            let value = match number::parse(text) {
                Cell::Empty if column >= MAX_CHANNELS => continue,
                Cell::Empty => f64::NAN,
                Cell::Number(value, mark) => {
                    self.decimal_marks
                        .extend(mark.filter(|mark| !self.decimal_marks.contains(mark)));
                    value
                }
                Cell::Ambiguous(digits, mark) => {
                    self.first_ambiguous
                        .get_or_insert_with(|| format!("line {line} has {text:?}"));
                    self.ambiguous.push((self.count, column, mark));
                    digits
                }
                Cell::Text => bail!(
                    "line {line} has {text:?} where a number of nanoseconds should be; correct it or empty the cell"
                ),
            };
            ensure!(
                column < MAX_CHANNELS,
                "line {line} has more than the limit of {MAX_CHANNELS} columns"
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
}

/// Whether the last record, which no line break ends, is only the start of one.
fn is_cut_off(last: &csv::StringRecord, before: &[csv::StringRecord]) -> bool {
    let end = last.len() - 1;
    let (mut others, own) = (
        before.iter().filter_map(|record| record.get(end)),
        last[end].trim(),
    );
    let shorter_than_all = others.clone().count() > 1
        && others.all(|other| other.trim().len() > own.len() && other.len() > 4);
    before.iter().all(|record| record.len() > last.len()) || shorter_than_all || own == "-"
}

impl Table {
    pub fn parse(text: &str) -> Result<Self> {
        let (mut table, mut rows) = (Self::default(), Rows::default());
        let text = text.trim_end_matches(['\0', '\u{1a}']);
        let mut reader = records(text, delimiter(text));
        let (mut record, mut last_rows) = (csv::StringRecord::new(), Vec::new());
        let (mut header, mut first_column, mut skipped) = (Vec::new(), None, Vec::new());
        while reader.read_record(&mut record)? {
            let (line, at) = record
                .position()
                .map_or((0, 0), |position| (position.line(), position.byte()));
            let Some(filled) = record.iter().position(|cell| !cell.trim().is_empty()) else {
                continue;
            };
            let is_row = |column: usize| {
                record
                    .get(column)
                    .is_some_and(|cell| !matches!(number::parse(cell), Cell::Text | Cell::Empty))
            };
            let is_title = first_column.is_none()
                && (record.len() < 2
                    || record.iter().any(|cell| number::parse(cell) == Cell::Text));
            if is_title || !is_row(first_column.unwrap_or(filled)) {
                let titles: Vec<String> =
                    record.iter().map(|cell| cell.trim().to_owned()).collect();
                match first_column {
                    None if is_row(filled)
                        && record.len() > 1
                        && record
                            .iter()
                            .skip(filled + 1)
                            .all(|cell| cell.contains(char::is_numeric)) =>
                    {
                        rows.push(record.iter().skip(filled), line)?;
                    }
                    None if titles.iter().filter(|title| !title.is_empty()).count() > 1 => {
                        header = titles
                    }
                    Some(_) if titles != header => skipped.push(line),
                    _ => {}
                }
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
            rows.push(
                record.iter().skip(*first_column.get_or_insert(filled)),
                line,
            )?;
            if text.len() - (at as usize) < 64 * SAMPLE {
                last_rows.push(record.clone());
            }
        }
        rows.resolve_marks()?;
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

        if !rows.columns[0].is_sorted() {
            let mut order: Vec<usize> = (0..rows.count).collect();
            order.sort_by(|&a, &b| rows.columns[0][a].total_cmp(&rows.columns[0][b]));
            rows.columns
                .iter_mut()
                .for_each(|column| *column = order.iter().map(|&row| column[row]).collect());
        }
        table.times = rows.columns.remove(0);
        table.labels = header
            .iter()
            .skip(first_column.unwrap_or(0) + 1)
            .map(|title| label(title))
            .collect();
        table.width = rows.columns.len();
        let is_used = |column: &usize| {
            table
                .labels
                .get(*column)
                .is_some_and(|label| !label.is_empty())
                || rows.columns[*column].iter().any(|value| !value.is_nan())
        };
        rows.columns
            .truncate((0..table.width).rfind(is_used).map_or(0, |last| last + 1));
        Ok(Self {
            columns: rows.columns,
            ..table
        })
    }
}
