//! The test signal as a function of the frame number, so that any part of it can be made.

use super::Wave;
use crate::dsp::signal::{self, PulseTrain};

const PULSE_HERTZ: f64 = 1000.0;

/// What the signal looks like. Times are in nanoseconds; zero stands for the wave's own default.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    pub wave: Wave,
    pub interval: u64,
    pub length: u64,
    pub frequency: f64,
    pub end_frequency: f64,
    pub delays: Vec<f64>,
    pub ppm: Vec<f64>,
    pub numbered: bool,
}

impl Default for Pattern {
    fn default() -> Self {
        Self {
            wave: Wave::Pulse,
            interval: 1_000_000_000,
            length: 0,
            frequency: 0.0,
            end_frequency: 0.0,
            delays: Vec::new(),
            ppm: Vec::new(),
            numbered: false,
        }
    }
}

impl Pattern {
    /// The fewest channels that give each delay and each ppm one.
    pub fn channels(&self) -> usize {
        self.delays.len().max(self.ppm.len()).max(1)
    }
}

pub struct Generator {
    pub pattern: Pattern,
    rate: f64,
    channels: usize,
    wave: Vec<f32>,
}

#[derive(Debug, thiserror::Error)]
pub enum BadPattern {
    #[error("a frequency of {hertz} Hz does not fit a rate of {rate} Hz: stay below {} Hz", f64::from(*rate) / 2.0)]
    TooHigh { hertz: f64, rate: u32 },
    #[error(
        "a pulse of {0} s is longer than the interval, or than the limit of 60 s: shorten it or \
         raise the interval"
    )]
    TooLong(f64),
    #[error(
        "delays and ppm describe {described} channels, but the caps have {channels}: make them agree"
    )]
    TooFewChannels { described: usize, channels: usize },
    #[error("delays must be numbers, in nanoseconds, as in <0,1500000>")]
    Delays,
    #[error("ppm must be numbers from -10000 to 10000, as in <0,12.5>")]
    Ppm,
}

impl Generator {
    pub fn new(pattern: Pattern, rate: u32, channels: usize) -> Result<Self, BadPattern> {
        let or = |value: f64, default: f64| if value > 0.0 { value } else { default };
        let nyquist = f64::from(rate) / 2.0;
        let length = pattern.length as f64 / 1e9;
        let (from, to, length) = match pattern.wave {
            Wave::Pulse => {
                let hertz = or(pattern.frequency, PULSE_HERTZ);
                (hertz, hertz, or(length, 1.0 / hertz))
            }
            Wave::Sweep => (
                or(pattern.frequency, signal::SWEEP_START_HERTZ),
                or(pattern.end_frequency, signal::sweep_end(rate)),
                or(length, signal::SWEEP_LENGTH),
            ),
        };
        if from.max(to) >= nyquist {
            return Err(BadPattern::TooHigh {
                hertz: from.max(to),
                rate,
            });
        }
        if length > pattern.interval as f64 / 1e9 || length > 60.0 {
            return Err(BadPattern::TooLong(length));
        }
        if pattern.channels() > channels {
            return Err(BadPattern::TooFewChannels {
                described: pattern.channels(),
                channels,
            });
        }
        if !pattern.delays.iter().all(|delay| delay.abs() <= 1e15) {
            return Err(BadPattern::Delays);
        }
        if !pattern.ppm.iter().all(|ppm| ppm.abs() <= 1e4) {
            return Err(BadPattern::Ppm);
        }
        let wave = match pattern.wave {
            Wave::Pulse => signal::burst(rate, from, length),
            Wave::Sweep => signal::sweep(rate, from, to, length),
        };
        Ok(Self {
            pattern,
            rate: rate.into(),
            channels,
            wave,
        })
    }

    /// Interleaved frames from `first` on, one for each of `levels`.
    pub fn render(&self, first: u64, levels: &[f64]) -> Vec<f32> {
        let mut frames = vec![0.0; levels.len() * self.channels];
        let mut track = vec![0.0; levels.len()];
        for channel in 0..self.channels {
            let of_channel = |values: &[f64]| values.get(channel).copied().unwrap_or(0.0);
            let train = PulseTrain {
                wave: &self.wave,
                interval: self.pattern.interval as f64 * self.rate / 1e9,
                delay: of_channel(&self.pattern.delays) * self.rate / 1e9,
                ppm: of_channel(&self.pattern.ppm),
                numbered: self.pattern.numbered,
            };
            train.render(first, &mut track);
            for ((frame, sample), level) in frames.chunks_mut(self.channels).zip(&track).zip(levels)
            {
                frame[channel] = sample * *level as f32;
            }
        }
        frames
    }
}
