//! Made-up recordings, and a `driftmeasure` to play them to.

use gst::prelude::*;
use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::signal;

use super::{Rows, init, parse_rows, time};

#[derive(Clone)]
pub struct Recording {
    pub rate: u32,
    pub tracks: Vec<Vec<f32>>,
    pub wave: Vec<f32>,
}

impl Recording {
    pub fn silent(rate: u32, channels: usize, seconds: f64) -> Self {
        let tracks = vec![vec![0.0; (seconds * rate as f64) as usize]; channels];
        Self {
            rate,
            tracks,
            wave: signal::burst(rate, 1000.0, 0.001),
        }
    }

    /// Pulses at each whole second from 1 to `count`, with these delays after channel 0.
    pub fn pulses(rate: u32, count: usize, delays: &[f64]) -> Self {
        let mut recording = Self::silent(rate, delays.len() + 1, count as f64 + 0.6);
        for (channel, delay) in [0.0].iter().chain(delays).enumerate() {
            recording.add_each_second(channel, *delay, 0.8);
        }
        recording
    }

    pub fn add(&mut self, channel: usize, seconds: f64, gain: f32) {
        let wave: Vec<f32> = self.wave.iter().map(|x| x * gain).collect();
        signal::place(
            &mut self.tracks[channel],
            &wave,
            seconds * self.rate as f64,
            1.0,
        );
    }

    pub fn add_each_second(&mut self, channel: usize, delay: f64, gain: f32) {
        for second in 1..=self.frames() / self.rate as usize {
            self.add(channel, second as f64 + delay, gain);
        }
    }

    /// A 10 ms burst of noise that dies away, the same for the same `seed`.
    pub fn knock(&mut self, channel: usize, seconds: f64, seed: u64) {
        let (mut random, length) = (Random::new(seed), self.rate as usize / 100);
        let start = (seconds * self.rate as f64) as usize;
        for (n, sample) in self.tracks[channel][start..][..length]
            .iter_mut()
            .enumerate()
        {
            *sample += (0.6 * random.normal() * (-4.0 * n as f64 / length as f64).exp()) as f32;
        }
    }

    /// Changes every sample, given its time.
    pub fn map(mut self, mut change: impl FnMut(f64, f32) -> f32) -> Self {
        for track in &mut self.tracks {
            for (n, sample) in track.iter_mut().enumerate() {
                *sample = change(n as f64 / self.rate as f64, *sample);
            }
        }
        self
    }

    pub fn with_noise(self, rms: f64) -> Self {
        let mut random = Random::new(7);
        self.map(|_, sample| sample + (rms * random.normal()) as f32)
    }

    pub fn frames(&self) -> usize {
        self.tracks[0].len()
    }

    pub fn caps(&self) -> gst::Caps {
        init();
        gst_audio::AudioCapsBuilder::new_interleaved()
            .format(gst_audio::AUDIO_FORMAT_F32)
            .rate(self.rate as i32)
            .channels(self.tracks.len() as i32)
            .build()
    }

    pub fn interleaved(&self, frames: std::ops::Range<usize>) -> Vec<f32> {
        frames
            .flat_map(|n| self.tracks.iter().map(move |track| track[n]))
            .collect()
    }

    pub fn buffer(&self, frames: std::ops::Range<usize>) -> gst::Buffer {
        let pts = time(frames.start as i64 * super::SECOND / self.rate as i64);
        let mut buffer = gst::Buffer::from_slice(
            bytemuck::cast_slice::<f32, u8>(&self.interleaved(frames)).to_vec(),
        );
        buffer.make_mut().set_pts(pts);
        buffer
    }

    pub fn measure(&self, properties: &str) -> Rows {
        let mut meter = Meter::new(properties, self.caps());
        meter.play(self, 0.0..f64::MAX);
        meter.finish()
    }
}

pub struct Meter {
    pub harness: gst_check::Harness,
    pub element: gst::Element,
    pub bus: gst::Bus,
}

impl Meter {
    pub fn new(properties: &str, caps: gst::Caps) -> Self {
        let element = gst::parse::launch(&format!("driftmeasure {properties}")).unwrap();
        let mut harness = gst_check::Harness::with_element(&element, Some("sink"), Some("src"));
        let bus = gst::Bus::new();
        element.set_bus(Some(&bus));
        harness.set_src_caps(caps);
        Self {
            harness,
            element,
            bus,
        }
    }

    /// Pushes part of a recording in buffers of 10 ms.
    pub fn play(&mut self, recording: &Recording, seconds: std::ops::Range<f64>) {
        let frame = |seconds: f64| {
            ((seconds * recording.rate as f64).round() as usize).min(recording.frames())
        };
        let (step, end) = (recording.rate as usize / 100, frame(seconds.end));
        for start in (frame(seconds.start)..end).step_by(step) {
            self.harness
                .push(recording.buffer(start..end.min(start + step)))
                .unwrap();
        }
    }

    pub fn text(&mut self) -> String {
        let buffers = std::iter::from_fn(|| self.harness.try_pull());
        buffers
            .map(|row| String::from_utf8(row.map_readable().unwrap().to_vec()).unwrap())
            .collect()
    }

    pub fn finish(&mut self) -> Rows {
        self.harness.push_event(gst::event::Eos::new());
        parse_rows(&self.text())
    }

    /// The texts of the warnings and errors so far.
    pub fn complaints(&self) -> Vec<String> {
        let text = |message: gst::Message| match message.view() {
            gst::MessageView::Warning(warning) => Some(warning.error().to_string()),
            gst::MessageView::Error(error) => Some(error.error().to_string()),
            _ => None,
        };
        self.bus.iter().filter_map(text).collect()
    }
}
