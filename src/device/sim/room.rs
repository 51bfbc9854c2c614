//! A microphone that hears simulated cards across a room.

use std::sync::Mutex;

use gst::prelude::*;

use super::card::Card;
use crate::dsp::SPEED_OF_SOUND;
use crate::dsp::random::Random;
use crate::system::monotonic;

/// One way for sound to reach a microphone: straight, or as an echo.
#[derive(Clone)]
pub struct Path {
    pub speaker: Card,
    pub metres: f64,
    pub gain: f32,
}

pub struct Microphone {
    pub paths: Vec<Path>,
    /// Frames a second that it really takes.
    pub rate: f64,
    /// Seconds from the air to the application, unknown to the driver.
    pub hidden_latency: f64,
    /// RMS.
    pub noise: f64,
    pub random: Random,
}

impl Microphone {
    /// The `frames` frames that the application gets from `start` on, in the cards' time.
    pub fn record(&mut self, start: f64, frames: usize) -> Vec<f32> {
        let mut heard: Vec<f32> = (0..frames)
            .map(|_| (self.noise * self.random.normal()) as f32)
            .collect();
        let mut sound = vec![0.0; frames];
        for path in &self.paths {
            let emitted = start - self.hidden_latency - path.metres / SPEED_OF_SOUND;
            path.speaker
                .state()
                .listen(0, emitted, 1.0 / self.rate, &mut sound);
            std::iter::zip(&mut heard, &sound).for_each(|(sum, sample)| *sum += path.gain * sample);
        }
        heard
    }

    /// A live source of mono audio at 48 kHz that plays this microphone, in real time.
    pub fn into_source(mut self) -> gst::Element {
        const FRAMES: usize = 960;
        let description = format!(
            "drifttestsrc is-live=true level=0 samples-per-buffer={FRAMES} ! capsfilter caps=audio/x-raw,rate=48000"
        );
        let source =
            gst::parse::bin_from_description(&description, true).expect("the plugin is registered");
        let mut next = None;
        let record = Mutex::new(move || {
            // Well in the past, since the source that paces this has another crystal.
            let start = *next.get_or_insert(monotonic::now() - 0.03);
            next = Some(start + FRAMES as f64 / self.rate);
            self.record(start, FRAMES)
        });
        let pad = source.static_pad("src").expect("the bin has one");
        pad.add_probe(gst::PadProbeType::BUFFER, move |_, probed| {
            if let Some(buffer) = probed.buffer_mut() {
                let _ = buffer
                    .make_mut()
                    .copy_from_slice(0, bytemuck::cast_slice(&record.lock().unwrap()()));
            }
            gst::PadProbeReturn::Ok
        });
        source.upcast()
    }
}
