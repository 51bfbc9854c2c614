//! `alsa://` and `pipewire://`: what a sound card records, and what the desktop plays.

use std::ops::ControlFlow;
use std::sync::Arc;

use anyhow::Result;
use gst::prelude::*;

use super::decoded;
use super::inlet::Inlet;
use super::raw::SampleFormat;
use crate::device::inputs;
use crate::system::pipeline::{self, Running};
use crate::timing::Span;

fn record(device: &str, format: SampleFormat, period: Span, inlet: &Arc<Inlet>) -> Result<()> {
    let source = inputs::source(device)?;
    if source.is::<gst_audio::AudioBaseSrc>() {
        source.set_property("latency-time", period.nanos() / 1000);
    }
    // A card that lacks the rate gives its own.
    let any_rate = || decoded::caps().format(format.sample);
    let mut caps = any_rate().rate(format.rate as i32).build();
    caps.merge(any_rate().build());
    let pipeline = gst::Pipeline::new();
    let inlet = inlet.clone();
    let end = decoded::add(&pipeline, &caps, move |block| inlet.deliver(block))?;
    pipeline::chain(&pipeline, &[&source, &end])?;
    Running::start(&pipeline).watch_every(Span::from_secs(60), |_| Ok(ControlFlow::Continue(())))
}

/// The card is read every `period`.
pub fn card(device: &str, format: SampleFormat, period: Span, inlet: &Arc<Inlet>) {
    inlet.keep_trying(|| match record(device, format, period, inlet) {
        Ok(()) => format!("'{device}' has stopped recording"),
        Err(why) => format!("cannot record from '{device}': {why:#}"),
    })
}

#[cfg(feature = "pipewire")]
pub fn desktop(format: SampleFormat, inlet: &Arc<Inlet>) {
    use super::deck::Supply;
    use crate::device::pipewire::offer_output;

    let floats = SampleFormat {
        sample: gst_audio::AUDIO_FORMAT_F32,
        channels: crate::stream::CHANNELS,
        ..format
    };
    let is_coarse = format.block(&[], Supply::Capture).is_coarse;
    inlet.keep_trying(|| {
        let own = inlet.clone();
        let deliver = move |bytes: &[u8]| {
            let mut block = floats.block(bytes, Supply::Capture);
            block.is_coarse = is_coarse;
            own.deliver(block);
        };
        match offer_output(&inlet.name, format.rate, deliver) {
            Ok(()) => "PipeWire has gone".to_owned(),
            Err(why) => why.to_string(),
        }
    })
}
