//! A sound card with a crystal that is off, a latency that it does not report, and a noisy position.
//!
//! It runs in real or in simulated time, and keeps a tape of what it played.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use crate::dsp::pcm;
use crate::dsp::random::Random;
use crate::dsp::sinc::{self, Sinc};
use crate::playout::device::{Capabilities, Device, Fault, Format, MAX_CHANNELS, Setup, Status};
use crate::system::monotonic;
use crate::timing::Line;

static PLUGGED_IN: Mutex<BTreeMap<String, Card>> = Mutex::new(BTreeMap::new());

/// What a card is like. Times are in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Model {
    pub ppm: f64,
    /// From the converter to the air, unknown to the driver.
    pub hidden_latency: f64,
    /// From the buffer to the converter, which the driver does report.
    pub reported_latency: f64,
    /// The reported delay is off by up to this much.
    pub jitter: f64,
    /// Frames by which the position moves at a time.
    pub granule: u64,
    /// How much of what it played is kept.
    pub tape: f64,
    pub seed: u64,
}

impl Default for Model {
    fn default() -> Self {
        Self {
            ppm: 0.0,
            hidden_latency: 0.0,
            reported_latency: 0.0,
            jitter: 0.0,
            granule: 1,
            tape: 30.0,
            seed: 1,
        }
    }
}

pub struct State {
    pub model: Model,
    /// The time, when that is simulated.
    pub now: Option<f64>,
    /// What every call gives until the next reset, or for good if it is a failure.
    pub fault: Option<Fault>,
    /// Frames added to the next delay that is reported.
    pub glitch: i64,
    pub underruns: u32,
    pub format: Option<Format>,
    busy: bool,
    random: Random,
    /// The crystal's count of frames against the time.
    crystal: Line,
    /// The count at which the stream started.
    started: Option<u64>,
    /// The count of the next frame to be written.
    head: u64,
    /// Written before the start.
    waiting: Vec<f64>,
    /// Interleaved, and a ring by the crystal's count.
    tape: Vec<f64>,
    bytes: Vec<u8>,
    decoded: Vec<f64>,
}

impl State {
    pub fn time(&self) -> f64 {
        self.now.unwrap_or_else(monotonic::now)
    }

    fn channels(&self) -> usize {
        self.format.map_or(1, |format| format.channels)
    }

    fn nominal_rate(&self) -> f64 {
        self.format.map_or(1.0, |format| format.rate.into())
    }

    pub fn set_ppm(&mut self, ppm: f64) {
        let now = self.time();
        self.model.ppm = ppm;
        self.crystal = Line {
            x: now,
            y: self.crystal.at(now),
            slope: self.nominal_rate() * (1.0 + ppm * 1e-6),
        };
    }

    /// The tape's frame number as a function of when it is in the air.
    pub fn in_the_air(&self) -> Line {
        Line {
            x: self.crystal.x + self.model.hidden_latency + self.model.reported_latency,
            ..self.crystal
        }
    }

    /// One channel of the tape: silent where nothing was played or the tape has run over.
    pub fn played(&self, channel: usize, frames: std::ops::Range<i64>) -> Vec<f64> {
        let length = (self.tape.len() / self.channels()) as i64;
        let kept = (self.head as i64 - length).max(0)..self.head as i64;
        let sample = |frame: i64| self.tape[(frame % length) as usize * self.channels() + channel];
        frames
            .map(|frame| {
                if kept.contains(&frame) {
                    sample(frame)
                } else {
                    0.0
                }
            })
            .collect()
    }

    /// Fills `sound` with what is in the air from `start` on, every `step` seconds.
    pub fn listen(&self, channel: usize, start: f64, step: f64, sound: &mut [f32]) {
        let air = self.in_the_air();
        let first = air.at(start) as i64 - sinc::TAPS as i64;
        let last = air.at(start + step * sound.len() as f64) as i64 + sinc::TAPS as i64;
        let played: Vec<f32> = self
            .played(channel, first..last)
            .iter()
            .map(|&x| x as f32)
            .collect();
        Sinc::default().read(
            &played,
            air.at(start) - first as f64,
            step * air.slope,
            sound,
        );
    }

    fn count(&self) -> u64 {
        self.crystal.at(self.time()) as u64
    }

    fn record(&mut self, frame: u64, samples: impl Iterator<Item = f64>) {
        let length = self.tape.len();
        let mut at = (frame * self.channels() as u64 % length as u64) as usize;
        for sample in samples {
            self.tape[at] = sample;
            at = if at + 1 == length { 0 } else { at + 1 };
        }
    }

    fn silence(&mut self, frames: std::ops::Range<u64>) {
        let samples = frames.end.saturating_sub(frames.start) as usize * self.channels();
        self.record(
            frames.start,
            std::iter::repeat_n(0.0, samples.min(self.tape.len())),
        );
    }

    fn check(&mut self) -> Result<Format, Fault> {
        if self.fault.is_none() && self.started.is_some() && self.count() > self.head {
            self.underruns += 1;
            self.fault = Some(Fault::Underrun);
        }
        self.fault
            .map_or(self.format.ok_or(Fault::Failed(libc::EBADFD)), Err)
    }
}

/// A handle on a simulated card.
#[derive(Clone)]
pub struct Card(Arc<Mutex<State>>);

impl Card {
    pub fn new(model: Model) -> Self {
        Self(Arc::new(Mutex::new(State {
            model,
            now: None,
            fault: None,
            glitch: 0,
            underruns: 0,
            format: None,
            busy: false,
            random: Random::new(model.seed),
            crystal: Line::IDENTITY,
            started: None,
            head: 0,
            waiting: Vec::new(),
            tape: Vec::new(),
            bytes: Vec::new(),
            decoded: Vec::new(),
        })))
    }

    /// Makes it the device `sim:NAME` of this process, and returns that name.
    pub fn plug_in(&self, name: &str) -> String {
        PLUGGED_IN
            .lock()
            .unwrap()
            .insert(name.to_owned(), self.clone());
        format!("sim:{name}")
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn open(&self) -> io::Result<OpenCard> {
        match std::mem::replace(&mut self.state().busy, true) {
            true => Err(io::Error::from_raw_os_error(libc::EBUSY)),
            false => Ok(OpenCard(self.clone())),
        }
    }
}

/// Opens a card that is plugged in, or makes one from settings such as `ppm=100,jitter-us=50`.
pub fn open(description: &str) -> io::Result<OpenCard> {
    if let Some(card) = PLUGGED_IN.lock().unwrap().get(description) {
        return card.open();
    }
    let mut model = Model {
        tape: 1.0,
        ..Model::default()
    };
    for setting in description.split(',').filter(|setting| !setting.is_empty()) {
        match setting
            .split_once('=')
            .map(|(name, value)| (name, value.parse::<f64>()))
        {
            Some(("ppm", Ok(ppm @ -1e4..=1e4))) => model.ppm = ppm,
            Some(("jitter-us", Ok(jitter @ 0.0..=1e4))) => model.jitter = jitter * 1e-6,
            Some(("granule", Ok(frames @ 1.0..=1024.0))) => model.granule = frames as u64,
            _ => {
                return Err(io::Error::other(
                    "a simulated card takes ppm=, jitter-us= and granule=",
                ));
            }
        }
    }
    Card::new(model).open()
}

pub struct OpenCard(Card);

impl Drop for OpenCard {
    fn drop(&mut self) {
        let _ = self.reset();
        self.0.state().busy = false;
    }
}

impl Device for OpenCard {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            formats: pcm::OUTPUT_FORMATS.to_vec(),
            rates: vec![8_000..=384_000],
            channels: (1..=MAX_CHANNELS).collect(),
        }
    }

    fn configure(&mut self, wanted: &Format) -> io::Result<Setup> {
        let mut state = self.0.state();
        let before = state
            .format
            .replace(*wanted)
            .map(|format| (format.rate, format.channels));
        if before != Some((wanted.rate, wanted.channels)) {
            let frames = (state.model.tape * f64::from(wanted.rate)) as usize + wanted.buffer;
            state.tape = vec![0.0; frames * wanted.channels];
            let (x, y) = (state.time(), state.random.between(0.0, 1.0));
            (state.crystal, state.head, state.started) = (Line { x, y, slope: 0.0 }, 0, None);
            let ppm = state.model.ppm;
            state.set_ppm(ppm);
        }
        state.bytes = vec![0; wanted.buffer * wanted.frame_size()];
        [state.waiting, state.decoded] =
            [(); 2].map(|()| Vec::with_capacity(wanted.buffer * wanted.channels));
        Ok(Setup {
            format: *wanted,
            mmap: true,
            positions: None,
        })
    }

    fn now(&self) -> f64 {
        self.0.state().time()
    }

    fn reset(&mut self) -> Result<(), Fault> {
        let mut state = self.0.state();
        if state.started.take().is_some() {
            state.head = state.head.min(state.count());
        }
        state.waiting.clear();
        state
            .fault
            .take_if(|fault| matches!(fault, Fault::Underrun | Fault::Suspended));
        state.check().map(drop)
    }

    fn start(&mut self) -> Result<(), Fault> {
        let state = &mut *self.0.state();
        let (channels, count) = (state.check()?.channels, state.count());
        state.silence(state.head..count);
        let waiting = std::mem::take(&mut state.waiting);
        state.record(count, waiting.iter().copied());
        (state.started, state.head) = (Some(count), count + (waiting.len() / channels) as u64);
        state.waiting = waiting;
        Ok(())
    }

    fn status(&mut self) -> Result<Status, Fault> {
        let state = &mut *self.0.state();
        let (format, time) = (state.check()?, state.time());
        let (start, model) = (state.started.ok_or(Fault::Underrun)?, state.model);
        let position = (state.crystal.at(time) as u64 - start) / model.granule * model.granule;
        let queued = (state.head - start).saturating_sub(position) as usize;
        let beyond = model.reported_latency + state.random.between(-model.jitter, model.jitter);
        let extra =
            (beyond * state.crystal.slope).round() as i64 + std::mem::take(&mut state.glitch);
        Ok(Status {
            time,
            delay: queued as i64 + extra,
            room: format.buffer.saturating_sub(queued),
        })
    }

    fn write(&mut self, frames: usize, fill: &mut dyn FnMut(&mut [u8])) -> Result<(), Fault> {
        let state = &mut *self.0.state();
        let format = state.check()?;
        let bytes = &mut state.bytes[..frames * format.frame_size()];
        fill(bytes);
        if state.started.is_none() {
            pcm::decode(format.sample, bytes, &mut state.waiting);
            return Ok(());
        }
        let mut decoded = std::mem::take(&mut state.decoded);
        pcm::decode(format.sample, bytes, &mut decoded);
        state.record(state.head, decoded.drain(..));
        (state.decoded, state.head) = (decoded, state.head + frames as u64);
        Ok(())
    }
}
