//! The element messages.

use super::notices;
use super::rows::Row;

pub fn measurement(row: &Row) -> gst::Structure {
    let measurement = &row.measurement;
    let channels = measurement.channels().map(|(channel, reading)| {
        let fields = gst::Structure::builder("channel")
            .field("channel", channel as u32)
            .field("detected", reading.is_ok());
        match reading {
            Err(blank) => fields.field("reason", notices::reason(*blank)),
            Ok(reading) => fields
                .field("drift", row.nanoseconds(reading.drift))
                .field("confidence", reading.confidence)
                .field("level", f64::from(reading.level))
                .field("polarity", if reading.inverted { -1i32 } else { 1 }),
        }
        .build()
    });
    gst::Structure::builder("driftmeasure")
        .field("timestamp", row.timestamp)
        .field("reference-channel", measurement.reference as u32)
        .field("reference-level", f64::from(measurement.reference_level))
        .field("channels", gst::Array::new(channels))
        .build()
}

pub fn unpaired(timestamp: u64, channel: usize) -> gst::Structure {
    gst::Structure::builder("driftmeasure-unpaired")
        .field("timestamp", timestamp)
        .field("channel", channel as u32)
        .build()
}
