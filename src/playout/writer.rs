//! The streaming thread's side: decides where each buffer belongs, and puts it into the ring.

use std::collections::VecDeque;

use super::device::Format;
use super::gain::Baked;
use super::placement::{Placement, Run};
use super::ring::{Anchor, Inlet};
use crate::dsp::converter::Converter;
use crate::dsp::sinc::{Sinc, TAPS};
use crate::timing::{nanoseconds, seconds};

/// Seconds past its end from which a buffer is not worth putting into the ring.
const LATE: f64 = 0.005;

/// A buffer's timestamp and its running time, in nanoseconds.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub pts: i64,
    pub time: i64,
}

/// A buffer's audio, with the device's channels.
pub struct Chunk {
    pub samples: Vec<f64>,
    /// Frames for each second of running time.
    pub rate: f64,
    /// Without one it follows the audio before, or starts as soon as it can.
    pub stamp: Option<Stamp>,
    pub discont: bool,
    pub baked: Baked,
}

struct Current {
    run: Run,
    rate: f64,
    /// Frames taken in.
    frames: u64,
    first_index: u64,
    anchor: Option<Anchor>,
    /// What the player reads it with. Without one, `converter` takes it to the output's rate first.
    sinc: Option<Sinc>,
    converter: Option<Converter>,
}

pub struct Writer {
    inlet: Inlet,
    format: Format,
    /// The highest rate that the ring has room for, and the rate of the last audio in it.
    top_rate: f64,
    ring_rate: f64,
    placement: Placement,
    current: Option<Current>,
    /// A buffer whose timestamp steps unannounced. The next one shows whether that was meant.
    suspect: Option<Chunk>,
    /// What waits for room in the ring; `sent` samples of the first are in.
    waiting: VecDeque<(Option<Anchor>, Vec<f64>)>,
    sent: usize,
    /// The ring's index after all that waits.
    end: u64,
    /// Timestamps that step by more seconds than this are never taken for jitter.
    pub max_jitter: f64,
    pub late_frames: u64,
    /// The running time at which the audio so far ends.
    pub next_time: i64,
}

impl Writer {
    pub fn new(inlet: Inlet, format: &Format, top_rate: u32) -> Self {
        Self {
            inlet,
            format: *format,
            top_rate: top_rate.into(),
            ring_rate: format.rate.into(),
            placement: Placement::default(),
            current: None,
            suspect: None,
            waiting: VecDeque::new(),
            sent: 0,
            end: 0,
            max_jitter: 0.04,
            late_frames: 0,
            next_time: 0,
        }
    }

    /// The ring's index after all audio that was accepted.
    pub fn end(&self) -> u64 {
        self.end
    }

    /// The index of the first frame that is still in the ring.
    pub fn taken(&self) -> u64 {
        self.inlet.written - self.inlet.queued() as u64
    }

    /// The ring's frames for each of the output's.
    fn ratio(&self) -> f64 {
        self.ring_rate / f64::from(self.format.rate)
    }

    /// What is in the ring, in frames of the output.
    pub fn queued(&self) -> usize {
        (self.inlet.queued() as f64 / self.ratio()) as usize
    }

    /// The output now runs with this rate and period.
    pub fn follow_output(&mut self, output: &Format) {
        if output.rate != self.format.rate {
            self.finish();
        }
        self.format.rate = output.rate;
        self.format.period = output.period;
    }

    /// Forgets what waits, and returns the index from which the ring's frames count again.
    pub fn flush(&mut self) -> u64 {
        self.waiting.clear();
        self.suspect = None;
        self.current = None;
        self.placement = Placement::default();
        self.sent = 0;
        self.next_time = 0;
        self.end = self.inlet.written;
        self.end
    }

    /// Lets out all that is held back: nothing will continue it.
    pub fn finish(&mut self) {
        self.decide_before(i64::MAX);
        self.end_run();
        self.rest();
    }

    /// The audio so far is meant to end where it does, so it is not faded if nothing follows.
    pub fn rest(&mut self) {
        self.decide_before(i64::MAX);
        self.inlet.rest_at(self.end);
    }

    /// Whether a buffer is held back, until the next comes or [`Self::decide_before`] is called.
    pub fn is_in_doubt(&self) -> bool {
        self.suspect.is_some()
    }

    /// Takes a suspect buffer at its word, if it cannot wait beyond this running time for the next.
    pub fn decide_before(&mut self, deadline: i64) {
        let time = |chunk: &Chunk| chunk.stamp.map_or(0, |stamp| stamp.time);
        if let Some(chunk) = self.suspect.take_if(|chunk| time(chunk) <= deadline) {
            self.append(time(&chunk), false, chunk, None);
        }
    }

    fn end_run(&mut self) {
        if let Some(converter) = self.current.take().and_then(|current| current.converter) {
            self.enqueue(None, converter.finish());
        }
    }

    /// Takes a buffer; [`Self::pump`] must follow. Running times before `horizon` have passed.
    pub fn accept(&mut self, chunk: Chunk, horizon: Option<i64>) {
        if chunk.samples.is_empty() {
            return;
        }
        if let Some((suspect, current)) = self.suspect.take().zip(self.current.as_ref()) {
            let time = suspect.stamp.map_or(0, |stamp| stamp.time);
            let length = (suspect.samples.len() / self.format.channels) as f64 / suspect.rate;
            let jitter = (chunk.stamp.filter(|_| !chunk.discont)).is_some_and(|next| {
                self.placement.is_taken_back(
                    &current.run,
                    (time, length),
                    next.time,
                    self.max_jitter,
                )
            });
            self.append(
                if jitter { self.next_time } else { time },
                jitter,
                suspect,
                horizon,
            );
        }
        let could_continue = self
            .current
            .as_ref()
            .is_some_and(|current| current.rate == chunk.rate);
        let (start, continues) = self.place(&chunk, horizon);
        if could_continue && !continues && !chunk.discont && chunk.stamp.is_some() {
            self.suspect = Some(chunk);
        } else {
            self.append(start, continues, chunk, horizon);
        }
    }

    fn append(&mut self, start: i64, continues: bool, chunk: Chunk, horizon: Option<i64>) {
        let frames = (chunk.samples.len() / self.format.channels) as u64;
        if !continues {
            self.end_run();
        }
        let device_rate = f64::from(self.format.rate);
        let length = frames as f64 / chunk.rate;
        // Skipping here, and not in the ring, catches up after a stall at the speed of decoding.
        if horizon.is_some_and(|horizon| seconds(horizon.saturating_sub(start)) > length + LATE) {
            self.late_frames += (length * device_rate) as u64;
            return self.end_run();
        }

        let current = self.current.get_or_insert_with(|| {
            let step = chunk.rate / device_rate;
            let fits = chunk.rate <= self.top_rate.max(device_rate);
            let sinc = fits.then(|| Sinc::for_step(step)).flatten();
            self.ring_rate = sinc.map_or(device_rate, |_| chunk.rate);
            Current {
                run: Run::new(start),
                rate: chunk.rate,
                frames: 0,
                first_index: self.end,
                anchor: None,
                sinc,
                converter: (sinc.is_none()).then(|| Converter::new(self.format.channels, step)),
            }
        });
        current.frames += frames;
        current.run.length = current.frames as f64 / chunk.rate;
        let line = current.run.line();
        self.next_time = current
            .run
            .start
            .saturating_add(nanoseconds(line.at(current.run.length)));
        let samples = match &mut current.converter {
            Some(converter) => converter.convert(&chunk.samples),
            None => chunk.samples,
        };
        if samples.is_empty() {
            return;
        }
        let into_run = (self.end - current.first_index) as f64 / self.ring_rate;
        let anchor = Anchor {
            index: self.end,
            time: current
                .run
                .start
                .saturating_add(nanoseconds(line.at(into_run))),
            step: line.slope / self.ring_rate,
            rate: self.ring_rate,
            sinc: current.sinc.unwrap_or_default(),
            joined: current.anchor.is_some(),
            baked: chunk.baked,
        };
        let says_the_same = |last: &Anchor| {
            let counted = (anchor.index - last.index) as f64 * last.step;
            (seconds(anchor.time - last.time) - counted).abs() < 10e-9 && last.baked == anchor.baked
        };
        let news = (!current.anchor.as_ref().is_some_and(says_the_same)).then_some(anchor);
        current.anchor = news.or(current.anchor);
        self.enqueue(news, samples);
    }

    /// The running time of a buffer, and whether it continues the current run.
    fn place(&mut self, chunk: &Chunk, horizon: Option<i64>) -> (i64, bool) {
        let same_rate = self
            .current
            .as_ref()
            .is_some_and(|current| current.rate == chunk.rate);
        let run = self.current.as_mut().map(|current| &mut current.run);
        if let Some(Stamp { pts, time }) = chunk.stamp {
            let frame = 1.0 / chunk.rate;
            let continues = run.filter(|_| same_rate).is_some_and(|run| {
                self.placement
                    .continues(run, pts, time, chunk.discont, frame, self.max_jitter)
            });
            return (time, continues);
        }
        match horizon.filter(|&horizon| horizon > self.next_time) {
            Some(horizon) => {
                let lead = 3.0 * self.format.period as f64 / f64::from(self.format.rate);
                (horizon.saturating_add(nanoseconds(lead)), false)
            }
            None => (self.next_time, same_rate),
        }
    }

    fn enqueue(&mut self, anchor: Option<Anchor>, samples: Vec<f64>) {
        self.end += (samples.len() / self.format.channels) as u64;
        self.waiting.push_back((anchor, samples));
    }

    /// Fills the ring up to `limit` frames of the output, and what the resampler reads ahead.
    /// Returns whether nothing waits any more.
    pub fn pump(&mut self, limit: usize) -> bool {
        let limit = (limit as f64 * self.ratio()) as usize + TAPS * self.ratio().ceil() as usize;
        while let Some((anchor, samples)) = self.waiting.front_mut() {
            // An anchor without its frame would outlive a flush.
            if self.inlet.queued() >= limit
                || anchor.is_some_and(|anchor| !self.inlet.anchor(anchor))
            {
                return false;
            }
            *anchor = None;
            self.sent += self.inlet.write(&samples[self.sent..], limit);
            if self.sent < samples.len() {
                return false;
            }
            self.waiting.pop_front();
            self.sent = 0;
        }
        true
    }
}
