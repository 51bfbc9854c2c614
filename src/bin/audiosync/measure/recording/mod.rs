//! Feeds recordings to the analyser, with their channels neither mixed nor reordered.

mod flac_order;
mod unfinished_wav;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail, ensure};
use gst::prelude::*;
use gstaudiosync::pcm::{MAX_CHANNELS, RATES};

use crate::files;
use crate::pipeline::{self, make};

/// Links `inputs` to `analyser`: one multichannel file, or mono files in the order of their channels.
pub fn connect(
    pipeline: &gst::Pipeline,
    inputs: &[PathBuf],
    analyser: &gst::Element,
) -> Result<()> {
    if let [input] = inputs {
        return decode(pipeline, input, analyser, |channels, _| match channels {
            1 => Err(
                "has one channel, and drift lies between two or more; record each device to \
                      a channel of its own, or name one mono file for each"
                    .to_owned(),
            ),
            _ if channels as usize > MAX_CHANNELS => Err(format!(
                "has {channels} channels; the limit is {MAX_CHANNELS}"
            )),
            _ => Ok(()),
        });
    }

    ensure!(
        inputs.len() <= MAX_CHANNELS,
        "{} files are past the limit of {MAX_CHANNELS}",
        inputs.len()
    );
    let interleave = make("audiointerleave")?;
    interleave.set_property("channel-positions-from-input", false);
    pipeline::chain(pipeline, &[&interleave, analyser])?;
    let floats = gst_audio::AudioCapsBuilder::new_interleaved()
        .format(gst_audio::AUDIO_FORMAT_F32)
        .build();
    let first_rate = Arc::new(Mutex::new(None));
    for input in inputs {
        let (convert, filter) = (make("audioconvert")?, pipeline::caps_filter(&floats)?);
        pipeline::chain(pipeline, &[&convert, &filter, &interleave])?;
        let (first_rate, name) = (first_rate.clone(), input.display().to_string());
        decode(pipeline, input, &convert, move |channels, rate| {
            let (other, other_rate) = first_rate
                .lock()
                .unwrap()
                .get_or_insert((name.clone(), rate))
                .clone();
            if channels != 1 {
                Err(format!(
                    "has {channels} channels; name one multichannel file, or only mono files"
                ))
            } else if rate != other_rate {
                Err(format!(
                    "is at {rate} Hz but {other} at {other_rate} Hz; use files of one recorder"
                ))
            } else {
                Ok(())
            }
        })?;
    }
    Ok(())
}

/// Decodes the first audio stream of `path` into `next`, if `check` passes its channels and rate.
fn decode(
    pipeline: &gst::Pipeline,
    path: &Path,
    next: &gst::Element,
    check: impl Fn(i32, i32) -> Result<(), String> + Send + Sync + 'static,
) -> Result<()> {
    let name = path.display().to_string();
    let file = path
        .metadata()
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(!file.is_dir(), "{name} is a folder; name a recording");
    ensure!(!file.is_file() || file.len() > 0, "{name} is empty");

    let (source, decoder) = (make("filesrc")?, make("decodebin")?);
    source.set_property("location", files::location(path)?);
    if file.is_file() {
        unfinished_wav::correct(&source, path)
            .with_context(|| format!("cannot read {name}"))?;
    }
    // Errors from inside the bin are traced to the file by this name.
    let bin = gst::Bin::with_name(&format!("{} {name}", pipeline.children().len()));
    pipeline.add(&bin)?;
    pipeline::chain(&bin, &[&source, &decoder])?;
    bin.connect_deep_element_added(|_, _, element| {
        if element
            .factory()
            .is_some_and(|factory| factory.name() == "flacdec")
        {
            flac_order::restore(element);
        }
    });

    let outlet = gst::GhostPad::new(gst::PadDirection::Src);
    bin.add_pad(&outlet)?;
    outlet.link(
        &next
            .static_pad("sink")
            .expect("converters and the analyser have one"),
    )?;
    let (target, file) = (outlet.clone(), name.clone());
    decoder.connect_pad_added(move |decoder, pad| {
        let caps = pad.current_caps().unwrap_or_else(gst::Caps::new_empty);
        let audio = caps
            .structure(0)
            .filter(|fields| fields.name() == "audio/x-raw");
        let Some(fields) = audio.filter(|_| target.target().is_none()) else {
            return;
        };
        let [channels, rate] = ["channels", "rate"].map(|field| fields.get(field).unwrap_or(0));
        let verdict = if RATES.contains(&rate) {
            check(channels, rate)
        } else {
            Err(format!(
                "is at {rate} Hz; the rate must be from {} to {}",
                RATES.start(),
                RATES.end()
            ))
        };
        if let Err(why) =
            verdict.and_then(|()| target.set_target(Some(pad)).map_err(|e| e.to_string()))
        {
            gst::element_error!(decoder, gst::LibraryError::Settings, ("{file} {why}"));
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

/// Fails with the file's name if `error` says that a file cannot be decoded.
pub fn explain(error: &gst::message::Error) -> Result<()> {
    let ancestors = std::iter::successors(error.src().cloned(), |object| object.parent());
    let file = ancestors
        .filter(|object| object.type_() == gst::Bin::static_type())
        .last();
    let file = file.map(|bin| bin.name());
    match file.as_ref().and_then(|name| name.split_once(' ')) {
        Some((_, name)) if !error.error().is::<gst::LibraryError>() => bail!(
            "{name} is not audio that GStreamer can decode, such as WAV or FLAC: {}",
            error.error()
        ),
        _ => Ok(()),
    }
}
