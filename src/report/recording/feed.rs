//! The elements at the head of the pipeline, which give it a file's bytes or frames.

use std::io::Read;
use std::path::Path;

use anyhow::{Result, ensure};
use gst::prelude::*;

use super::Recording;
use crate::report::container::{Aligner, Format, Input, Payload};
use crate::report::files;
use crate::system::pipeline::make;

/// The bytes in a buffer, and in all the buffers that wait for the analyser.
const BLOCK: usize = 64 << 10;
const QUEUE: u64 = 1 << 20;
/// Where `wavparse` stops.
const COMPRESSED_WAV_LIMIT: usize = i32::MAX as usize;

/// Uncompressed audio of about `size` bytes, stamped by its count of frames.
pub fn frames(
    mut payload: Payload,
    format: Format,
    size: Option<u64>,
    recording: &Recording,
) -> gst::Element {
    let time_at = move |bytes: u64| {
        let frames = bytes / format.frame_size as u64;
        gst::ClockTime::SECOND.mul_div_floor(frames, format.rate as u64)
    };
    // Without speaker positions, nothing downstream has a reason to reorder.
    let caps = gst_audio::AudioCapsBuilder::new_interleaved()
        .format(format.sample)
        .rate(format.rate)
        .channels(format.channels)
        .channel_mask_if(0, format.channels > 1)
        .build();
    let length = recording.length.clone();
    let mut aligner = format.padded.then(|| Aligner::new(format.sample));
    let mut position = 0;
    let source = source(&recording.name, move || {
        let mut bytes = payload.take(BLOCK.next_multiple_of(format.frame_size))?;
        bytes.truncate(bytes.len() - bytes.len() % format.frame_size);
        if bytes.is_empty() {
            length.end(payload.ending(), Some(format));
            return Ok(None);
        }
        if let Some(aligner) = &mut aligner {
            aligner.align(&mut bytes);
        }
        let start = time_at(position);
        position += bytes.len() as u64;
        let mut buffer = gst::Buffer::from_mut_slice(bytes);
        buffer.make_mut().set_pts(start);
        buffer
            .make_mut()
            .set_duration(time_at(position).opt_sub(start));
        Ok(Some(buffer))
    });
    source.set_format(gst::Format::Time);
    source.set_caps(Some(&caps));
    source.set_duration(size.and_then(time_at));
    source.upcast()
}

/// A WAV file for `decodebin`: `header`, and then about `size` bytes.
pub fn compressed_wav(
    header: Vec<u8>,
    mut payload: Payload,
    size: Option<u64>,
    recording: &Recording,
) -> gst::Element {
    let length = recording.length.clone();
    let total = size.map(|size| size + header.len() as u64);
    let mut header = Some(header);
    let mut position = 0;
    let source = source(&recording.name, move || {
        let bytes = header.take().map_or_else(|| payload.take(BLOCK), Ok)?;
        if bytes.is_empty() {
            length.end(payload.ending(), None);
            return Ok(None);
        }
        position += bytes.len();
        ensure!(
            position <= COMPRESSED_WAV_LIMIT,
            "compressed WAV is read only up to 2 GiB; convert it to FLAC"
        );
        Ok(Some(gst::Buffer::from_mut_slice(bytes)))
    });
    source.set_size(total.map_or(-1, |total| total as i64));
    source.upcast()
}

/// The bytes of `input` as they are.
pub fn undecoded(path: &Path, input: Input) -> Result<gst::Element> {
    // A demuxer may need to seek.
    if input.length().is_some() {
        let source = make("filesrc")?;
        source.set_property("location", files::location(files::input_path(path))?);
        return Ok(source);
    }
    let mut reader = input.into_reader(0)?;
    let source = source(&files::input_name(path), move || {
        let mut bytes = Vec::with_capacity(BLOCK);
        reader.by_ref().take(BLOCK as u64).read_to_end(&mut bytes)?;
        Ok((!bytes.is_empty()).then(|| gst::Buffer::from_mut_slice(bytes)))
    });
    Ok(source.upcast())
}

/// A source of the buffers that `next` makes, until it gives `None`.
///
/// They are made in a thread of their own, so that a pipe that stalls cannot keep the pipeline from
/// stopping. It starts when the first is needed.
fn source(
    name: &str,
    mut next: impl FnMut() -> Result<Option<gst::Buffer>> + Send + 'static,
) -> gst_app::AppSrc {
    let name = name.to_owned();
    let mut feed = Some(move |source: gst_app::AppSrc| {
        // Pushing fails only once the pipeline has stopped, and it knows why.
        loop {
            match next() {
                Ok(Some(buffer)) => {
                    if source.push_buffer(buffer).is_err() {
                        return;
                    }
                }
                Ok(None) => {
                    let _ = source.end_of_stream();
                    return;
                }
                Err(error) => {
                    let code = gst::LibraryError::Failed;
                    gst::element_error!(source, code, ("cannot read {name}: {error:#}"));
                    return;
                }
            }
        }
    });
    let callbacks = gst_app::AppSrcCallbacks::builder().need_data(move |source, _| {
        if let Some(mut feed) = feed.take() {
            let source = source.clone();
            std::thread::spawn(move || feed(source));
        }
    });
    gst_app::AppSrc::builder()
        .block(true)
        .max_bytes(QUEUE)
        .callbacks(callbacks.build())
        .build()
}
