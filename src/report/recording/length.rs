//! Compares how long each recording was with how long it should have been.

use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::stated::Stated;
use crate::report::container::{Ending, Format};
use crate::system::interrupts;

/// Lossy codecs add or drop up to this many frames at the ends.
const CODEC_SLACK: u64 = 4608;
/// The seconds by which streams that were recorded together may differ.
const STREAM_SLACK: f64 = 0.25;

/// What is known of one recording. Times are in seconds.
#[derive(Default)]
struct Facts {
    name: String,
    /// What has reached the analyser.
    frames: u64,
    rate: u32,
    stated: Stated,
    /// The length that a demuxer gives, and how far the longest of its streams has come.
    stated_time: Option<f64>,
    demuxed_time: f64,
    /// The share of a compressed WAV file's bytes that are there, if not all.
    share: Option<f64>,
    joined: bool,
}

impl Facts {
    fn seconds(&self, frames: u64) -> f64 {
        frames as f64 / f64::from(self.rate.max(1))
    }

    fn real(&self) -> f64 {
        self.seconds(self.frames)
    }

    fn slack(&self) -> f64 {
        STREAM_SLACK.max(self.seconds(CODEC_SLACK))
    }

    /// The stated length, if the recording ended before it.
    fn missed_length(&self) -> Option<f64> {
        if let Some(share) = self.share {
            return Some(self.real() / share);
        }
        let is_beyond_streams =
            |stated: &f64| self.demuxed_time.max(self.real()) + self.slack() < *stated;
        match self.stated {
            Stated::Exactly(frames) => (self.frames < frames).then(|| self.seconds(frames)),
            Stated::About(frames) => {
                (self.frames + CODEC_SLACK < frames).then(|| self.seconds(frames))
            }
            Stated::Seconds(seconds) => Some(seconds).filter(is_beyond_streams),
            Stated::Elsewhere => self.stated_time.filter(is_beyond_streams),
        }
    }

    fn shortfall(&self, longest: &Self) -> Option<String> {
        let name = &self.name;
        let real = self.real();
        if let Some(stated) = self.missed_length() {
            // A file may lack a single frame.
            let decimals = if stated - real < 0.001 { 6 } else { 3 };
            Some(format!(
                "{name} ends after {real:.decimals$} s, but states a length of {stated:.decimals$} s"
            ))
        } else if self.joined {
            Some(format!(
                "{name} has a second recording after {real:.3} s, which was not measured"
            ))
        } else if real + self.slack() < longest.real() {
            Some(format!(
                "{name} ends after {real:.3} s, but {} lasts {:.3} s",
                longest.name,
                longest.real()
            ))
        } else {
            None
        }
    }
}

/// Gathers the facts of one recording while it is read.
#[derive(Clone)]
pub struct Length(Arc<Mutex<Facts>>);

impl Length {
    /// Counts the frames that pass `pad`.
    pub fn count(&self, pad: &gst::Pad) {
        let facts = self.0.clone();
        pad.add_probe(gst::PadProbeType::BUFFER, move |pad, probed| {
            let caps = pad.current_caps();
            let info =
                caps.and_then(|caps| crate::elements::common::audio::unpositioned_info(&caps).ok());
            if let Some((info, buffer)) = info.zip(probed.buffer()) {
                let meta = buffer.meta::<gst_audio::AudioMeta>();
                let frames =
                    meta.map_or(buffer.size() / info.bpf() as usize, |meta| meta.samples());
                let mut facts = facts.lock().unwrap();
                facts.frames += frames as u64;
                facts.rate = info.rate();
            }
            gst::PadProbeReturn::Ok
        });
    }

    /// Notes the length in the header of a compressed file.
    pub fn state(&self, stated: Stated) {
        self.0.lock().unwrap().stated = stated;
    }

    /// Notes how a file ended that is not read by a demuxer. Compressed audio has no `format`.
    pub fn end(&self, ending: Ending, format: Option<Format>) {
        let mut facts = self.0.lock().unwrap();
        match (ending, format) {
            (Ending::Whole, _) => {}
            (Ending::Joined, _) => facts.joined = true,
            (Ending::Early { stated, .. }, Some(format)) => {
                facts.stated = Stated::Exactly(stated / format.frame_size as u64);
                facts.rate = format.rate as u32;
            }
            (Ending::Early { real, stated }, None) => {
                facts.share = Some(real.max(1) as f64 / stated as f64);
            }
        }
    }

    /// Notes the length that `demuxer` gives, and how far its streams come.
    pub fn follow(&self, demuxer: &gst::Element) {
        let length = self.clone();
        demuxer.connect_pad_added(move |_, pad| {
            let length = length.clone();
            let previous = Mutex::new(None);
            pad.add_probe(gst::PadProbeType::BUFFER, move |pad, probed| {
                if let Some(buffer) = probed.buffer() {
                    // In FLV a picture has no duration. It lasts about as long as the one before.
                    let time = buffer.dts_or_pts();
                    let before = std::mem::replace(&mut *previous.lock().unwrap(), time);
                    let duration = buffer.duration().or(time.opt_saturating_sub(before));
                    length.note_packet(pad, time.max(buffer.pts()), duration.unwrap_or_default());
                }
                gst::PadProbeReturn::Ok
            });
        });
    }

    fn note_packet(&self, pad: &gst::Pad, start: Option<gst::ClockTime>, duration: gst::ClockTime) {
        // Only the first answer counts: a demuxer may correct it to what it finds.
        if self.0.lock().unwrap().stated_time.is_none() {
            let stated = pad.query_duration().map(gst::ClockTime::seconds_f64);
            self.0.lock().unwrap().stated_time = Some(stated.unwrap_or(0.0));
        }
        let Some(end) = start.map(|start| start.saturating_add(duration)) else {
            return;
        };
        // An edit list can put a stream later in the file than its timestamps say.
        let event = pad.sticky_event::<gst::event::Segment>(0);
        let edited = event.and_then(|event| {
            let segment = event.segment().downcast_ref::<gst::ClockTime>()?;
            segment.to_stream_time_full(end)?.positive()
        });
        let end = end.max(edited.unwrap_or(end));
        let mut facts = self.0.lock().unwrap();
        facts.demuxed_time = facts.demuxed_time.max(end.seconds_f64());
    }
}

/// The lengths of all the recordings.
#[derive(Default)]
pub struct Lengths(Vec<Length>);

impl Lengths {
    pub(super) fn add(&mut self, name: &str) -> Length {
        let length = Length(Arc::new(Mutex::new(Facts {
            name: name.to_owned(),
            ..Facts::default()
        })));
        self.0.push(length.clone());
        length
    }

    /// A sentence for each recording of which a part is missing. Ask when the pipeline has ended.
    pub fn shortfalls(&self) -> Vec<String> {
        // Then the rest was never read.
        if interrupts::came() {
            return Vec::new();
        }
        let all: Vec<_> = self.0.iter().map(|one| one.0.lock().unwrap()).collect();
        let longest = all.iter().max_by_key(|facts| facts.frames);
        let shortfalls = all.iter().filter_map(|facts| facts.shortfall(longest?));
        shortfalls.collect()
    }
}
