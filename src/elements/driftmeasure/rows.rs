//! Turns measurements into CSV.

use super::UndetectedPeakHandling;
use crate::analysis::measurement::Measurement;

#[derive(Clone, Copy, Debug, Default)]
pub struct RowFormat {
    pub undetected: UndetectedPeakHandling,
    pub fill_value: i64,
    pub omit_if_no_peaks: bool,
    pub header: bool,
}

/// A measurement in nanoseconds.
pub struct Row {
    pub timestamp: u64,
    pub rate: u32,
    pub measurement: Measurement,
}

impl Row {
    pub fn nanoseconds(&self, frames: f64) -> i64 {
        (frames * 1e9 / f64::from(self.rate)).round() as i64
    }
}

#[derive(Default)]
pub struct RowWriter {
    /// By input channel.
    last_values: Vec<Option<i64>>,
    started: bool,
}

impl RowWriter {
    /// The text for `row`, after the header if that is due. `None` if the row is omitted.
    pub fn write(&mut self, row: &Row, format: &RowFormat) -> Option<Vec<u8>> {
        let measurement = &row.measurement;
        if format.omit_if_no_peaks && measurement.readings.iter().all(Result::is_err) {
            return None;
        }
        self.last_values
            .resize(measurement.readings.len() + 1, None);
        let mut cells = vec![row.timestamp.to_string()];
        for (channel, reading) in measurement.channels() {
            let measured = reading.ok().map(|reading| row.nanoseconds(reading.drift));
            let last = &mut self.last_values[channel];
            *last = measured.or(*last);
            let value = measured.or(match format.undetected {
                UndetectedPeakHandling::Empty => None,
                UndetectedPeakHandling::Last => last.or(Some(format.fill_value)),
                UndetectedPeakHandling::Fill => Some(format.fill_value),
            });
            cells.push(value.map_or_else(String::new, |value| value.to_string()));
        }

        let mut csv = csv::WriterBuilder::new()
            .buffer_capacity(1024)
            .from_writer(Vec::new());
        if !std::mem::replace(&mut self.started, true) && format.header {
            let names = measurement
                .channels()
                .map(|(channel, _)| format!("channel_{channel}_ns"));
            csv.write_record(std::iter::once("timestamp_ns".to_owned()).chain(names))
                .ok()?;
        }
        csv.write_record(cells).ok()?;
        csv.into_inner().ok()
    }
}
