//! A sound card with a crystal that is off, a latency that it does not report, and a noisy position.
//!
//! It runs in real or in simulated time, and keeps a tape of what it played.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use super::tape::Tape;
use crate::dsp::pcm;
use crate::dsp::random::Random;
use crate::playout::device::{Capabilities, Device, Fault, Format, Setup, Status};
use crate::system::monotonic;
use crate::timing::{Dating, Line, LocalTime};

/// Seconds that a tape in a file holds.
const FILED_TAPE: f64 = 60.0;

static PLUGGED_IN: Mutex<BTreeMap<String, Card>> = Mutex::new(BTreeMap::new());

/// How a card's position is reported.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Driver {
    /// As by a plugin, with no timestamp.
    #[default]
    Plugin,
    /// By a kernel driver that looks at the card whenever it is asked.
    Looking,
    /// By one that hears of each step through an interrupt.
    Batch,
    /// The same, and it counts on from there as time passes.
    Interpolating,
    /// By one that has an interrupt at every fourth step, and otherwise looks when it is asked.
    Mixed,
}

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
    pub driver: Driver,
    /// It stays mute for this long after it has been opened.
    pub waking: f64,
    /// Each opening adds up to this much to the hidden latency.
    pub waking_latency: f64,
    /// The only rate and the only number of channels that it takes.
    pub only_rate: Option<u32>,
    pub only_channels: Option<usize>,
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
            driver: Driver::Plugin,
            waking: 0.0,
            waking_latency: 0.0,
            only_rate: None,
            only_channels: None,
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
    /// When it was last opened, and what that has added to the hidden latency.
    opened: f64,
    added_latency: f64,
    random: Random,
    /// The crystal's count of frames against the time.
    crystal: Line,
    /// The count at which the stream started.
    started: Option<u64>,
    /// The position that a driver saw last, and when it first did.
    seen: u64,
    seen_at: LocalTime,
    /// The count of the next frame to be written.
    head: u64,
    /// Written before the start.
    waiting: Vec<f64>,
    /// By the crystal's count. Present once it has been set up.
    tape: Option<Arc<Tape>>,
    tape_file: Option<PathBuf>,
    /// The card is unplugged while there is such a file.
    unplugged_by: Option<PathBuf>,
    bytes: Vec<u8>,
    decoded: Vec<f64>,
}

impl State {
    pub fn time(&self) -> f64 {
        self.now.unwrap_or_else(|| monotonic::now().seconds())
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
        self.tape
            .iter()
            .for_each(|tape| tape.set_air(self.in_the_air()));
    }

    /// Its tape then tells true times only from here on.
    pub fn set_hidden_latency(&mut self, seconds: f64) {
        self.model.hidden_latency = seconds;
        self.set_ppm(self.model.ppm);
    }

    /// Seconds from the converter to the air, as of the last opening.
    pub fn hidden_latency(&self) -> f64 {
        self.model.hidden_latency + self.added_latency
    }

    /// The tape's frame number as a function of when it is in the air.
    pub fn in_the_air(&self) -> Line {
        Line {
            x: self.crystal.x + self.hidden_latency() + self.model.reported_latency,
            ..self.crystal
        }
    }

    pub fn tape(&self) -> Option<Arc<Tape>> {
        self.tape.clone()
    }

    /// One channel of the tape.
    pub fn played(&self, channel: usize, frames: std::ops::Range<i64>) -> Vec<f64> {
        match &self.tape {
            Some(tape) => tape.played(channel, frames),
            None => frames.map(|_| 0.0).collect(),
        }
    }

    fn count(&self) -> u64 {
        self.crystal.at(self.time()) as u64
    }

    /// Writes interleaved samples to the tape, from the head on.
    fn record(&mut self, samples: impl ExactSizeIterator<Item = f64>) {
        let frames = (samples.len() / self.channels()) as u64;
        let awake_from = self.crystal.at(self.opened + self.model.waking) as u64;
        let muted = awake_from.saturating_sub(self.head) as usize * self.channels();
        let is_mute = |number: usize| self.model.waking > 0.0 && number < muted;
        let samples = (samples.enumerate())
            .map(|(number, sample)| if is_mute(number) { 0.0 } else { sample });
        if let Some(tape) = &self.tape {
            tape.record(self.head, samples.take(tape.length() * tape.channels()));
        }
        self.set_head(self.head + frames);
    }

    fn set_head(&mut self, head: u64) {
        self.head = head;
        self.tape.iter().for_each(|tape| tape.set_head(head));
    }

    fn wake(&mut self) {
        self.opened = self.time();
        if self.model.waking_latency > 0.0 {
            // A card that is made from its settings is new at each opening, so its own seed would repeat.
            let mut random = Random::new(self.opened.to_bits());
            self.added_latency = random.between(0.0, self.model.waking_latency);
            self.set_ppm(self.model.ppm);
        }
    }

    fn look_at_plug(&mut self) {
        if self.unplugged_by.as_ref().is_some_and(|file| file.exists()) {
            self.fault = Some(Fault::Failed(libc::ENODEV));
        }
    }

    fn check(&mut self) -> Result<Format, Fault> {
        self.look_at_plug();
        if self.fault.is_none() && self.started.is_some() && self.count() > self.head {
            self.underruns += 1;
            self.fault = Some(Fault::Underrun);
        }
        self.fault
            .map_or(self.format.ok_or(Fault::UNCONFIGURED), Err)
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
            opened: 0.0,
            added_latency: 0.0,
            random: Random::new(model.seed),
            crystal: Line::IDENTITY,
            started: None,
            seen: 0,
            seen_at: LocalTime::default(),
            head: 0,
            waiting: Vec::new(),
            tape: None,
            tape_file: None,
            unplugged_by: None,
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
        if let Some(Fault::Failed(errno)) = self.state().fault {
            return Err(io::Error::from_raw_os_error(errno));
        }
        let mut state = self.state();
        if std::mem::replace(&mut state.busy, true) {
            return Err(io::Error::from_raw_os_error(libc::EBUSY));
        }
        state.wake();
        Ok(OpenCard(self.clone()))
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
    let mut tape_file = None;
    let mut unplugged_by = None;
    for (name, text) in settings(description) {
        match (name, text.parse::<f64>()) {
            ("ppm", Ok(ppm @ -5e5..=1e6)) => model.ppm = ppm,
            ("jitter-us", Ok(jitter @ 0.0..=1e4)) => model.jitter = jitter * 1e-6,
            ("granule", Ok(frames @ 1.0..=24e3)) => model.granule = frames as u64,
            ("rate", Ok(rate @ 8e3..=384e3)) => model.only_rate = Some(rate as u32),
            ("channels", Ok(count @ 1.0..=64.0)) => model.only_channels = Some(count as usize),
            ("latency-ms", Ok(latency @ 0.0..=1e4)) => model.hidden_latency = latency * 1e-3,
            ("wake-ms", Ok(waking @ 0.0..=1e4)) => model.waking = waking * 1e-3,
            ("wake-latency-ms", Ok(most @ 0.0..=1e3)) => model.waking_latency = most * 1e-3,
            ("unplugged-by", _) if !text.is_empty() => unplugged_by = Some(text.into()),
            ("tape", _) if !text.is_empty() => {
                Tape::check_replaceable(tape_file.insert(PathBuf::from(text)))?;
                model.tape = FILED_TAPE;
            }
            _ => {
                let known = "ppm=, jitter-us=, granule=, rate=, channels=, latency-ms=, wake-ms=, wake-latency-ms=, tape= and unplugged-by=";
                return Err(io::Error::other(format!(
                    "'{name}={text}' is unknown or out of range; a simulated card takes {known}"
                )));
            }
        }
    }
    let card = Card::new(model);
    card.state().tape_file = tape_file;
    card.state().unplugged_by = unplugged_by;
    card.state().look_at_plug();
    card.open()
}

/// The names and values in a list such as `ppm=100,jitter-us=50`.
pub fn settings(description: &str) -> impl Iterator<Item = (&str, &str)> {
    let settings = description.split(',').filter(|setting| !setting.is_empty());
    settings.map(|setting| setting.split_once('=').unwrap_or((setting, "")))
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
        let model = self.0.state().model;
        let any = Capabilities::any();
        Capabilities {
            rates: model.only_rate.map_or(any.rates, |rate| vec![rate..=rate]),
            channels: model
                .only_channels
                .map_or(any.channels, |count| vec![count]),
            ..any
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
            let tape = Tape::new(frames, wanted.channels, state.tape_file.as_deref())?;
            state.tape = Some(Arc::new(tape));
            let x = state.time();
            let y = state.random.between(0.0, 1.0);
            state.crystal = Line { x, y, slope: 0.0 };
            state.head = 0;
            state.started = None;
            let ppm = state.model.ppm;
            state.set_ppm(ppm);
        }
        state.bytes = vec![0; wanted.buffer * wanted.frame_size()];
        [state.waiting, state.decoded] =
            [(); 2].map(|()| Vec::with_capacity(wanted.buffer * wanted.channels));
        Ok(Setup {
            mmap: true,
            wakes_slowly: state.model.waking > 0.0,
            ..Setup::plain(*wanted, "sim")
        })
    }

    fn now(&self) -> LocalTime {
        LocalTime::from_seconds(self.0.state().time())
    }

    fn reset(&mut self) -> Result<(), Fault> {
        let mut state = self.0.state();
        if state.started.take().is_some() {
            let played = state.head.min(state.count());
            state.set_head(played);
        }
        state.waiting.clear();
        state
            .fault
            .take_if(|fault| matches!(fault, Fault::Underrun | Fault::Suspended));
        state.check().map(drop)
    }

    fn start(&mut self) -> Result<(), Fault> {
        let state = &mut *self.0.state();
        let channels = state.check()?.channels;
        let count = state.count();
        let idle = count.saturating_sub(state.head) as usize;
        state.record(std::iter::repeat_n(0.0, idle * channels));
        let waiting = std::mem::take(&mut state.waiting);
        state.record(waiting.iter().copied());
        state.started = Some(count);
        state.waiting = waiting;
        Ok(())
    }

    fn status(&mut self) -> Result<Status, Fault> {
        let state = &mut *self.0.state();
        let format = state.check()?;
        let time = state.time();
        let start = state.started.ok_or(Fault::Underrun)?;
        let model = state.model;
        let count = state.crystal.at(time) as u64 - start;
        let position = count / model.granule * model.granule;
        let queued = (state.head - start).saturating_sub(position) as usize;
        let beyond = model.reported_latency + state.random.between(-model.jitter, model.jitter);
        let extra =
            (beyond * state.crystal.slope).round() as i64 + std::mem::take(&mut state.glitch);
        let now = LocalTime::from_seconds(time);
        if std::mem::replace(&mut state.seen, position) != position {
            state.seen_at = now;
        }
        let interrupt = LocalTime::from_seconds(state.crystal.when((start + position) as f64));
        let stamped = |moved: LocalTime| Dating::Stamped {
            moved,
            on_request: moved == now,
        };
        let (dating, counted_on) = match model.driver {
            Driver::Plugin => (Dating::Asked, 0),
            Driver::Mixed if position.is_multiple_of(4 * model.granule) => (stamped(interrupt), 0),
            Driver::Looking | Driver::Mixed => (stamped(state.seen_at), 0),
            Driver::Batch => (stamped(interrupt), 0),
            Driver::Interpolating => (stamped(interrupt), count - position),
        };
        Ok(Status {
            time: now,
            dating,
            delay: queued as i64 + extra - counted_on as i64,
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
        state.record(decoded.drain(..));
        state.decoded = decoded;
        Ok(())
    }
}
