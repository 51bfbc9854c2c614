//! The element messages.

use gst::glib::Quark;
use gst::glib::value::SendValue;
use once_cell::sync::Lazy;

use super::notices;
use super::rows::Row;
use crate::analysis::measurement::{Blank, Reading};

/// A channel's field names. Looking each up by its text would cost as much as measuring the channel.
struct Names {
    channel: Quark,
    detected: Quark,
    reason: Quark,
    drift: Quark,
    confidence: Quark,
    level: Quark,
    polarity: Quark,
    echoes: Quark,
    empty: gst::Structure,
}

static NAMES: Lazy<Names> = Lazy::new(|| Names {
    channel: Quark::from_str("channel"),
    detected: Quark::from_str("detected"),
    reason: Quark::from_str("reason"),
    drift: Quark::from_str("drift"),
    confidence: Quark::from_str("confidence"),
    level: Quark::from_str("level"),
    polarity: Quark::from_str("polarity"),
    echoes: Quark::from_str("echoes"),
    empty: gst::Structure::new_empty("channel"),
});

#[allow(
    deprecated,
    reason = "what replaces quarks is quick only from GStreamer 1.26 on"
)]
fn channel(row: &Row, number: usize, reading: &Result<Reading, Blank>) -> SendValue {
    let names = &*NAMES;
    let mut fields = names.empty.clone();
    fields.set_by_quark(names.channel, number as u32);
    fields.set_by_quark(names.detected, reading.is_ok());
    match reading {
        Err(blank) => fields.set_by_quark(names.reason, notices::reason(*blank)),
        Ok(reading) => {
            fields.set_by_quark(names.drift, row.nanoseconds(reading.drift));
            fields.set_by_quark(names.confidence, reading.confidence);
            fields.set_by_quark(names.level, f64::from(reading.level));
            let has_room =
                !reading.is_only_path || (row.measurement.is_sweep && !row.measurement.dry);
            fields.set_by_quark(names.echoes, has_room);
            fields.set_by_quark(names.polarity, if reading.inverted { -1i32 } else { 1 });
        }
    }
    SendValue::from_owned(fields)
}

pub fn measurement(row: &Row) -> gst::Structure {
    let measurement = &row.measurement;
    let channels = (measurement.channels()).map(|(number, reading)| channel(row, number, reading));
    gst::Structure::builder("driftmeasure")
        .field("timestamp", row.timestamp)
        .field("reference-channel", measurement.reference as u32)
        .field("reference-level", f64::from(measurement.reference_level))
        .field("channels", gst::Array::from_values(channels))
        .build()
}

pub fn unpaired(timestamp: u64, channel: usize) -> gst::Structure {
    gst::Structure::builder("driftmeasure-unpaired")
        .field("timestamp", timestamp)
        .field("channel", channel as u32)
        .build()
}
