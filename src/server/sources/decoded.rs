//! The end of a pipeline that delivers audio: stereo, at its own rate and depth.

use anyhow::Result;
use gst::prelude::*;

use super::deck::{Block, Supply};
use super::raw::SampleFormat;
use crate::dsp::pcm;
use crate::stream::CHANNELS;
use crate::system::pipeline::{self, make};

pub fn caps() -> gst_audio::AudioCapsBuilder<gst::caps::NoFeature> {
    gst_audio::AudioCapsBuilder::new_interleaved()
        .format_list(pcm::FORMATS)
        .rate_range(pcm::RATES)
        .channels(CHANNELS as i32)
}

/// Adds it to `pipeline`, and returns its first element. `deliver` may block.
pub fn add(
    pipeline: &gst::Pipeline,
    caps: &gst::Caps,
    mut deliver: impl FnMut(Block) + Send + 'static,
) -> Result<gst::Element> {
    let take = move |sink: &gst_app::AppSink| {
        let block = |sample: gst::Sample| {
            let info = gst_audio::AudioInfo::from_caps(sample.caps()?).ok()?;
            let format = SampleFormat {
                rate: info.rate(),
                sample: info.format(),
                channels: CHANNELS,
            };
            let bytes = sample.buffer()?.map_readable().ok()?;
            let whole = bytes.len() - bytes.len() % info.bpf() as usize;
            Some(format.block(&bytes[..whole], Supply::Capture))
        };
        sink.pull_sample().ok().and_then(block).map(&mut deliver);
        Ok(gst::FlowSuccess::Ok)
    };
    let callbacks = gst_app::AppSinkCallbacks::builder().new_sample(take);
    let sink = gst_app::AppSink::builder()
        .caps(caps)
        .sync(false)
        .async_(false);
    let sink = sink.callbacks(callbacks.build()).build();
    let convert = make("audioconvert")?;
    convert.set_property_from_str("dithering", "none");
    pipeline::chain(pipeline, &[&convert, sink.upcast_ref()])?;
    Ok(convert)
}
