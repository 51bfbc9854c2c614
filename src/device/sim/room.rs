//! A microphone that hears simulated cards across a room.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::card::{self, Card};
use super::tape::Tape;
use crate::dsp::SPEED_OF_SOUND;
use crate::dsp::random::Random;
use crate::system::monotonic;

const RATE: f64 = Microphone::RATE as f64;

#[derive(Clone)]
pub enum Speaker {
    Card(Card),
    /// A card in any process, by the file of its tape. It is silent while there is none.
    Tape(PathBuf),
}

impl Speaker {
    pub fn tape(&self) -> Option<Arc<Tape>> {
        match self {
            Self::Card(card) => card.state().tape(),
            Self::Tape(path) => Tape::open(path).ok().map(Arc::new),
        }
    }
}

/// One way for sound to reach a microphone: straight, or as an echo.
#[derive(Clone)]
pub struct Path {
    pub speaker: Speaker,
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
    /// The rate that it claims.
    pub const RATE: u32 = 48_000;

    /// From settings such as `hears=kitchen.tape@0,hears=hall.tape@3.5,ppm=20,latency-ms=30`.
    pub fn described(description: &str) -> io::Result<Self> {
        const NOISE: f64 = 1e-3;
        let mut microphone = Self {
            paths: Vec::new(),
            rate: RATE,
            hidden_latency: 0.0,
            noise: NOISE,
            random: Random::new(1),
        };
        for (name, text) in card::settings(description) {
            let (file, number) = text.rsplit_once('@').unwrap_or(("", text));
            match (name, number.parse::<f64>()) {
                ("ppm", Ok(ppm @ -1e4..=1e4)) => microphone.rate = RATE * (1.0 + ppm * 1e-6),
                ("latency-ms", Ok(latency @ 0.0..=1e4)) => {
                    microphone.hidden_latency = latency * 1e-3
                }
                ("hears", Ok(metres @ 0.0..=100.0)) if !file.is_empty() => {
                    microphone.paths.push(Path {
                        speaker: Speaker::Tape(file.into()),
                        metres,
                        gain: 1.0 / (1.0 + metres as f32),
                    })
                }
                _ => {
                    let known = "hears=TAPE@METRES, ppm= and latency-ms=";
                    return Err(io::Error::other(format!(
                        "a simulated microphone takes {known}"
                    )));
                }
            }
        }
        Ok(microphone)
    }

    /// The `frames` frames that the application gets from `start` on, in the cards' time.
    pub fn record(&mut self, start: f64, frames: usize) -> Vec<f32> {
        let mut heard: Vec<f32> = (0..frames)
            .map(|_| (self.noise * self.random.normal()) as f32)
            .collect();
        let mut sound = vec![0.0; frames];
        for path in &self.paths {
            let emitted = start - self.hidden_latency - path.metres / SPEED_OF_SOUND;
            let Some(tape) = path.speaker.tape() else {
                continue;
            };
            tape.listen(0, emitted, 1.0 / self.rate, &mut sound);
            std::iter::zip(&mut heard, &sound).for_each(|(sum, sample)| *sum += path.gain * sample);
        }
        heard
    }

    /// A live source of mono audio at 48 kHz that plays this microphone, in real time.
    pub fn into_source(mut self) -> gst::Element {
        const FRAMES: usize = 960;
        let description = format!(
            "drifttestsrc is-live=true level=0 samples-per-buffer={FRAMES} ! capsfilter caps=audio/x-raw,rate={RATE}"
        );
        let source =
            gst::parse::bin_from_description(&description, true).expect("the plugin is registered");
        let mut next = None;
        let record = Mutex::new(move || {
            // Well in the past, since the source that paces this has another crystal.
            let start = *next.get_or_insert(monotonic::now().seconds() - 0.03);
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
