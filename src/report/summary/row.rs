//! One of the analyser's measurements, as its message gives it.

use std::fmt;

use crate::report::units;

/// Times are in nanoseconds.
pub struct Row {
    pub timestamp: u64,
    pub reference: u32,
    reference_level: f64,
    pub cells: Vec<Cell>,
}

pub struct Cell {
    pub channel: u32,
    /// The value, or the analyser's word for why there is none.
    pub value: Result<Value, String>,
}

pub struct Value {
    pub drift: i64,
    level: f64,
    pub echoes: bool,
}

impl Row {
    pub fn parse(message: &gst::StructureRef) -> Option<Self> {
        let cell = |channel: &gst::glib::SendValue| {
            let fields = channel.get::<&gst::StructureRef>().ok()?;
            let value = match fields.get("drift") {
                Ok(drift) => Ok(Value {
                    drift,
                    echoes: fields.get("echoes").ok()?,
                    level: fields.get("level").ok()?,
                }),
                Err(_) => Err(fields.get("reason").ok()?),
            };
            Some(Cell {
                channel: fields.get("channel").ok()?,
                value,
            })
        };
        let channels = message.get::<gst::ArrayRef>("channels").ok()?;
        Some(Self {
            timestamp: message.get("timestamp").ok()?,
            reference: message.get("reference-channel").ok()?,
            reference_level: message.get("reference-level").ok()?,
            cells: channels.iter().map(cell).collect::<Option<_>>()?,
        })
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let decibels = |level: f64| format!("{:.0} dBFS", 20.0 * level.log10());
        let seconds = self.timestamp as f64 / 1e9;
        let level = decibels(self.reference_level);
        write!(f, "{seconds:7.1} s  {}: reference, {level}", self.reference)?;
        for Cell { channel, value } in &self.cells {
            match value {
                Ok(Value { drift, level, .. }) => {
                    let drift = units::show(*drift as f64);
                    write!(f, "  {channel}: {drift}, {}", decibels(*level))?;
                }
                Err(reason) => write!(f, "  {channel}: {}", reason.replace('-', " "))?,
            }
        }
        Ok(())
    }
}
