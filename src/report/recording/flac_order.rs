//! Undoes the way `flacdec` shuffles seven and eight channels.
//!
//! It sorts them by speaker positions that differ between GStreamer's releases. So the order is
//! not assumed: a tiny stream in which each channel holds its own number shows it.

use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};
use gst::prelude::*;

use crate::system::pipeline::{self, Running, make};

const FRAMES: u16 = 192;

/// Puts the channels that leave `decoder` back in the order of the file.
pub fn restore(decoder: &gst::Element) {
    let pad = decoder.static_pad("src").expect("decoders have one");
    let learnt = OnceLock::new();
    pad.add_probe(gst::PadProbeType::BUFFER, move |pad, probed| {
        let Some(info) = pad
            .current_caps()
            .and_then(|caps| gst_audio::AudioInfo::from_caps(&caps).ok())
        else {
            return gst::PadProbeReturn::Ok;
        };
        if info.channels() <= 6 {
            return gst::PadProbeReturn::Remove;
        }
        let order = learnt.get_or_init(|| decoded_order(info.channels() as u8));
        let map = probed
            .buffer_mut()
            .and_then(|buffer| buffer.make_mut().map_writable().ok());
        match (order, map) {
            (Ok(order), Some(mut bytes)) => {
                unshuffle(&mut bytes, order, info.width() as usize / 8);
                gst::PadProbeReturn::Ok
            }
            (order, _) => {
                if let Some(decoder) = pad.parent_element() {
                    let why = order
                        .as_ref()
                        .err()
                        .map(|error| format!(" ({error})"))
                        .unwrap_or_default();
                    gst::element_error!(
                        decoder,
                        gst::LibraryError::Failed,
                        ("cannot tell the order of the FLAC channels{why}; convert the file to WAV")
                    );
                }
                gst::PadProbeReturn::Drop
            }
        }
    });
}

fn unshuffle(bytes: &mut [u8], order: &[u8], width: usize) {
    let mut shuffled = vec![0; order.len() * width];
    for frame in bytes.chunks_exact_mut(shuffled.len()) {
        shuffled.copy_from_slice(frame);
        for (sample, &channel) in shuffled.chunks(width).zip(order) {
            frame[usize::from(channel) * width..][..width].copy_from_slice(sample);
        }
    }
}

/// The file's channel at each place of the decoder's output.
fn decoded_order(channels: u8) -> Result<Vec<u8>> {
    let source = gst_app::AppSrc::builder()
        .caps(&gst::Caps::new_empty_simple("audio/x-flac"))
        .build();
    let sink = gst_app::AppSink::builder().sync(false).build();
    let pipeline = gst::Pipeline::new();
    pipeline::chain(
        &pipeline,
        &[
            source.upcast_ref(),
            &make("flacparse")?,
            &make("flacdec")?,
            sink.upcast_ref(),
        ],
    )?;
    let _running = Running::start(&pipeline);
    source.push_buffer(gst::Buffer::from_slice(numbered_stream(channels)))?;
    source.end_of_stream()?;
    let sample = sink.try_pull_sample(gst::ClockTime::from_seconds(10));
    let bytes = sample.and_then(|sample| sample.buffer_owned()?.into_mapped_buffer_readable().ok());
    let bytes = bytes.context("nothing was decoded")?;
    let order: Vec<u8> = bytes
        .chunks(2)
        .take(channels.into())
        .map(|pair| pair[0] | pair[1])
        .collect();
    ensure!(
        (0..channels).all(|channel| order.contains(&channel)),
        "a channel went missing"
    );
    Ok(order)
}

/// One frame of 16-bit FLAC at 48 kHz (RFC 9639).
fn numbered_stream(channels: u8) -> Vec<u8> {
    let last = channels - 1;
    // The only metadata block: STREAMINFO, 34 bytes.
    let mut stream = b"fLaC\x80\x00\x00\x22".to_vec();
    stream.extend([FRAMES.to_be_bytes(); 2].concat());
    stream.extend([0; 6]);
    stream.extend(
        (48_000 << 44 | u64::from(last) << 41 | 15 << 36 | u64::from(FRAMES)).to_be_bytes(),
    );
    stream.extend([0; 16]);

    // Sync code, block size and rate, channels and depth, frame number.
    let mut frame = vec![0xff, 0xf8, 0x1a, last << 4 | 0x08, 0];
    frame.push(crc(&frame, 0x0700).to_be_bytes()[0]);
    // A constant subframe for each channel.
    frame.extend((0..channels).flat_map(|channel| [0, 0, channel]));
    frame.extend(crc(&frame, 0x8005).to_be_bytes());
    [stream, frame].concat()
}

/// A CRC of up to 16 bits, with the polynomial and the result at the top.
fn crc(bytes: &[u8], polynomial: u16) -> u16 {
    bytes.iter().fold(0, |crc, &byte| {
        (0..8).fold(crc ^ u16::from(byte) << 8, |crc, _| {
            (crc << 1) ^ ((crc >> 15) * polynomial)
        })
    })
}
