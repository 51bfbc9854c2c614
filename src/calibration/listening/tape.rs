//! The last few seconds of a speaker's output, by the times at which they were due.

use std::collections::VecDeque;

use crate::dsp::sinc::Sinc;
use crate::timing::{GroupTime, Span};

/// Enough for the longest latency, a window, and what the output has made ahead.
const MEMORY: Span = Span::from_secs(5);
/// A period that is further than this from the end of the last begins another run of audio.
const BREAK: Span = Span::from_millis(2);
/// Samples up to here (−66 dBFS) are silence.
const SILENCE: f32 = 5e-4;
/// A pause in the music lasts longer than this.
const REST: Span = Span::from_secs(2);

#[derive(Default)]
pub struct Tape {
    rate: u32,
    samples: VecDeque<f32>,
    /// Frames so far.
    end: i64,
    /// The first frame of each period, and its time.
    periods: VecDeque<(i64, GroupTime)>,
    /// The end of the last period that had sound.
    last_sound: Option<GroupTime>,
}

impl Tape {
    /// Adds one channel of a period, whose first frame is due at `time`.
    pub fn record(&mut self, time: GroupTime, rate: u32, samples: &[f32]) {
        let goes_on = self.periods.back().is_some_and(|&(frame, start)| {
            (start + Span::of_frames(self.end - frame, self.rate) - time).abs() < BREAK
        });
        if !goes_on || rate != self.rate {
            self.samples.clear();
            self.periods.clear();
            self.rate = rate;
        }
        let excess = (self.samples.len()).saturating_sub(MEMORY.frames(rate) as usize);
        self.samples.drain(..excess);
        while (self.periods.front()).is_some_and(|&(_, start)| time - start > MEMORY) {
            self.periods.pop_front();
        }
        self.periods.push_back((self.end, time));
        self.samples.extend(samples);
        self.end += samples.len() as i64;
        if samples.iter().any(|sample| sample.abs() > SILENCE) {
            self.last_sound = Some(time + Span::of_frames(samples.len() as i64, rate));
        }
    }

    pub fn has_sound_since(&self, time: GroupTime) -> bool {
        self.last_sound.is_some_and(|last| last > time)
    }

    pub fn has_sound_near(&self, now: GroupTime) -> bool {
        self.has_sound_since(now - REST)
    }

    /// `length` samples that are `step` seconds apart, with `middle` in their middle. What was not
    /// recorded is silence.
    pub fn read(&self, middle: GroupTime, step: f64, length: usize) -> Vec<f32> {
        let mut output = vec![0.0; length];
        let next = self.periods.partition_point(|&(_, start)| start <= middle);
        let Some(&(frame, start)) = self.periods.get(next.saturating_sub(1)) else {
            return output;
        };
        let rate = f64::from(self.rate);
        let step = step * rate;
        let oldest = self.end - self.samples.len() as i64;
        let first = (frame - oldest) as f64 + (middle - start).seconds() * rate
            - step * length as f64 / 2.0;
        // Each kernel is kept for good, so there must be few.
        let sinc = Sinc::for_step(step.round().max(1.0)).unwrap_or_default();
        let margin = sinc.lookahead() as f64 + 1.0;
        let index = |position: f64| (position as usize).min(self.samples.len());
        let near = index(first - margin)..index(first + step * length as f64 + margin);
        let input = Vec::from_iter(self.samples.range(near.clone()).copied());
        sinc.read(&input, first - near.start as f64, step, &mut output);
        output
    }
}
