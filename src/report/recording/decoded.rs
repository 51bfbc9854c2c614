//! Has GStreamer decode a file, and takes its first audio stream.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, bail};
use gst::prelude::*;

use super::{Recording, flac_order};
use crate::report::files;
use crate::system::pipeline::{self, make};

/// Decodes the bytes of `source` into `next`.
pub(super) fn connect(
    pipeline: &gst::Pipeline,
    source: &gst::Element,
    next: &gst::Element,
    recording: &Recording,
) -> Result<()> {
    let name = recording.name.clone();
    // Errors from inside the bin are traced to the file by this name.
    let bin = gst::Bin::with_name(&format!("{} {name}", pipeline.children().len()));
    let decoder = make("decodebin")?;
    pipeline.add(&bin)?;
    pipeline::chain(&bin, &[source, &decoder])?;
    follow_elements(&bin, &decoder, recording);
    keep_to_the_file(&decoder);

    let outlet = gst::GhostPad::new(gst::PadDirection::Src);
    bin.add_pad(&outlet)?;
    outlet.link(&pipeline::pad(next, "sink"))?;
    recording.length.count(outlet.upcast_ref());
    let target = outlet.clone();
    let recording = recording.clone();
    decoder.connect_pad_added(move |decoder, pad| {
        if let Err(error) = take_stream(decoder, pad, &target, &recording) {
            gst::element_error!(decoder, gst::LibraryError::Settings, ("{error}"));
        }
    });
    decoder.connect_no_more_pads(move |decoder| {
        if outlet.target().is_none() {
            gst::element_error!(
                decoder,
                gst::LibraryError::Settings,
                ("{name} holds no audio")
            );
        }
    });
    Ok(())
}

/// A list such as HLS's or an SDP would have `decoder` fetch whatever it names. The elements that do
/// that are bins, since they hold a source.
fn keep_to_the_file(decoder: &gst::Element) {
    decoder.connect("autoplug-select", false, |arguments| {
        let factory = arguments[3].get::<gst::ElementFactory>().ok();
        let is_plain = factory.and_then(|own| own.load().ok()).is_some_and(|own| {
            !own.element_type().is_a(gst::Bin::static_type()) && !own.klass().contains("Network")
        });
        let choices = gst::glib::EnumClass::with_type(gst::glib::Type::from_name(
            "GstAutoplugSelectResult",
        )?)?;
        choices.to_value_by_nick(if is_plain { "try" } else { "skip" })
    });
}

/// Attends to the elements that `decoder` chooses, and keeps it from decoding pictures.
fn follow_elements(bin: &gst::Bin, decoder: &gst::Element, recording: &Recording) {
    let length = recording.length.clone();
    let has_demuxer = Arc::new(AtomicBool::new(false));
    let found = has_demuxer.clone();
    bin.connect_deep_element_added(move |_, _, element| {
        let Some(factory) = element.factory() else {
            return;
        };
        let class = factory.klass();
        match factory.name().as_str() {
            "flacdec" => flac_order::restore(element),
            // It is given a header without a length.
            "wavparse" => {}
            _ if class.contains("Demux") && !class.contains("Metadata") => {
                found.store(true, Ordering::Relaxed);
                length.follow(element);
            }
            _ => {}
        }
    });
    decoder.connect("autoplug-continue", false, move |arguments| {
        let caps = arguments[2].get::<gst::Caps>().ok();
        let media = caps.as_ref().and_then(|caps| caps.structure(0));
        let is_picture = media.is_some_and(|media| media.has_field("width"));
        Some((!(is_picture && has_demuxer.load(Ordering::Relaxed))).into())
    });
}

fn take_stream(
    decoder: &gst::Element,
    pad: &gst::Pad,
    outlet: &gst::GhostPad,
    recording: &Recording,
) -> Result<()> {
    let caps = pad.current_caps().unwrap_or_else(gst::Caps::new_empty);
    let audio = caps
        .structure(0)
        .filter(|fields| fields.name() == "audio/x-raw" && outlet.target().is_none());
    if let Some(fields) = audio {
        let [channels, rate] = ["channels", "rate"].map(|field| fields.get(field).unwrap_or(0));
        recording.check(channels, rate)?;
        return Ok(outlet.set_target(Some(pad))?);
    }
    // The file's length may be that of another stream, so each is read to its end.
    let sink = make("fakesink")?;
    sink.set_property("async", false);
    let bin = decoder.parent().and_downcast::<gst::Bin>();
    bin.expect("it was put in one").add(&sink)?;
    sink.sync_state_with_parent()?;
    pad.link(&pipeline::pad(&sink, "sink"))?;
    Ok(())
}

/// Fails with the file's name if `error` says that a file cannot be decoded.
pub fn explain(error: &gst::message::Error) -> Result<()> {
    let ancestors = std::iter::successors(error.src().cloned(), |object| object.parent());
    let file = ancestors
        .filter(|object| object.type_() == gst::Bin::static_type())
        .last();
    let file = file.map(|bin| bin.name());
    let name = file.as_ref().and_then(|name| name.split_once(' '));
    let cause = error.error();
    match name.filter(|_| !cause.is::<gst::LibraryError>()) {
        Some((_, files::STANDARD_INPUT)) => bail!(
            "standard input is not audio that GStreamer can decode as it comes; send WAV or FLAC, \
             or name the file: {cause}"
        ),
        Some((_, name)) => {
            bail!("{name} is not audio that GStreamer can decode, such as WAV or FLAC: {cause}")
        }
        None => Ok(()),
    }
}
