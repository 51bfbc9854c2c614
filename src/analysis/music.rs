//! `detection=music`: a row for each window, from whatever the devices play.

use std::ops::Range;

use super::crosstalk::{Arrivals, Crosstalk, LEAK};
use super::layout::Layout;
use super::measurement::{Blank, Measurement};
use super::window::{Audio, Window};
use crate::dsp;
use crate::dsp::arrival::Arrival;
use crate::dsp::arrival::transfer::Transfer;
use crate::dsp::fft::Planner;
use crate::dsp::programme::{Doubt, Follower, Locator, Played};

/// Seconds of the programme that one row is made from, at least and at most.
const SHORTEST_PIECE: f64 = 0.5;
const LONGEST_PIECE: f64 = 4.0;
/// Seconds by which the strongest path may lie outside the window, with the first one inside.
const ECHOES: f64 = 0.06;
/// Seconds over which the audio fades where it begins or ends.
const FADE: f64 = 0.02;
/// A reference whose loudest block has less power than this (−70 dBFS) is silent.
const SILENCE: f32 = 1e-7;
/// Seconds within which a delay is none at all.
const SAME_INSTANT: f64 = 50e-6;
/// Below this power (−45 dBFS), what two inputs have in step may be their shared noise.
const LOUD: f32 = 3e-5;
/// Seconds within which the locator finds a lone path.
const LOCATED: f64 = 0.012;

pub struct Music {
    planner: Planner,
    locator: Locator,
    /// The middle of the next row's window.
    middle: u64,
    /// For each channel.
    followers: Vec<Follower>,
    crosstalk: Crosstalk,
}

/// Frames from one row to the next.
fn hop(layout: &Layout) -> u64 {
    (2 * layout.half_window).max(layout.frames(SHORTEST_PIECE))
}

fn half_piece(layout: &Layout) -> u64 {
    hop(layout).min(layout.frames(LONGEST_PIECE)) / 2
}

/// Frames on either side of a row that its followers may read.
fn reach(layout: &Layout) -> u64 {
    let margin = Transfer::size(layout.rate) as u64 / 2;
    half_piece(layout) + margin + layout.half_window + layout.frames(ECHOES)
}

impl Music {
    /// The first window begins at the frame `start`.
    pub fn new(layout: &Layout, channels: usize, start: u64) -> Self {
        Self {
            planner: Planner::new(),
            locator: Locator::new(layout.rate, channels, layout.half_window, start),
            middle: start + hop(layout) / 2,
            followers: (0..channels).map(|_| Follower::default()).collect(),
            crosstalk: Crosstalk::default(),
        }
    }

    /// The most frames from the middle of a window to its row.
    pub fn latency(layout: &Layout) -> u64 {
        half_piece(layout) + Locator::lookahead(layout.rate, layout.half_window)
    }

    /// The most frames that are looked back on.
    pub fn memory(layout: &Layout) -> u64 {
        Self::latency(layout) + reach(layout)
    }

    /// Goes on from frame zero. The rooms are as they were.
    pub fn restart(&mut self, layout: &Layout) {
        self.locator = Locator::new(layout.rate, self.followers.len(), layout.half_window, 0);
        self.middle = hop(layout) / 2;
    }

    pub fn due(&self, layout: &Layout) -> u64 {
        self.middle + Self::latency(layout)
    }

    /// Must be called at every tick, since the locator keeps more of the past than the history does.
    pub fn next(&mut self, audio: &Audio) -> Option<Measurement> {
        let Audio {
            history, layout, ..
        } = *audio;
        let end = history.blocks() * layout.block;
        self.locator
            .extend(end, |channel, frames| history.read(channel, frames));
        // A recording that is shorter than the window still gives a row.
        let is_first = self.middle < hop(layout);
        if audio.ended && is_first && self.middle >= end && end >= layout.frames(SHORTEST_PIECE) {
            let measurement = self.measure(audio, end / 2);
            self.middle += hop(layout);
            return Some(measurement);
        }
        if !audio.reaches(self.due(layout)) || self.middle >= end {
            return None;
        }
        let measurement = self.measure(audio, self.middle);
        self.middle += hop(layout);
        Some(measurement)
    }

    fn measure(&mut self, audio: &Audio, middle: u64) -> Measurement {
        let layout = audio.layout;
        let half = half_piece(layout);
        let near = |reach: u64| middle.saturating_sub(reach)..middle + reach;
        let window = audio.window(near(reach(layout)), middle);
        let piece = audio.window(near(half), middle);
        let level = |channel: usize, drift: f64| {
            window.level(
                channel,
                middle as f64 - half as f64 + drift,
                2 * half as usize,
            )
        };
        let reference_level = level(layout.reference, 0.0);
        let loudest = (piece.powers(layout.reference)).map_or(0.0, |powers| dsp::highest(&powers));
        let firsts = if loudest > SILENCE && reference_level >= window.threshold {
            self.firsts(&window, middle, loudest)
        } else {
            vec![Err(Blank::NotFound); self.followers.len()]
        };
        let read = |channel: usize| {
            let arrival = firsts[channel]?;
            let drift = arrival.after(&Arrival::ORIGINAL, layout.rate);
            window.reading(&arrival, drift, level(channel, drift))
        };
        Measurement {
            frame: middle,
            reference: layout.reference,
            reference_level,
            reference_sign: None,
            dry: false,
            is_sweep: false,
            readings: window.others().map(read).collect(),
        }
    }

    /// Each channel's first arrival of its own. `loudest` is the reference's highest block power.
    fn firsts(
        &mut self,
        window: &Window,
        middle: u64,
        loudest: f32,
    ) -> Vec<Result<Arrival, Blank>> {
        let layout = window.layout;
        let half = half_piece(layout) as i64;
        let piece = middle as i64 - half..middle as i64 + half;
        let delays = (self.locator).delays(layout.reference, piece.clone(), &mut self.planner);
        let margin = Played::margin(layout.rate) as i64;
        let whole = Excerpt::new(window, piece.start - margin..piece.end + margin);
        let play = |excerpt: &Excerpt, planner: &mut Planner| {
            let samples = excerpt.read(window, layout.reference, 0)?;
            Some(Played::new(&samples, layout.rate, planner))
        };
        let played = play(&whole, &mut self.planner);
        let mut follow = |channel: usize| {
            if channel == layout.reference {
                return Ok(vec![Arrival::ORIGINAL]);
            }
            let delay = delays[channel].map_err(|doubt| match doubt {
                Doubt::Faint => Blank::NotFound,
                Doubt::Repeats => Blank::Repeats,
            })?;
            if delay.unsigned_abs() > layout.half_window + layout.frames(ECHOES) {
                return Err(Blank::OutsideWindow);
            }
            // A note that is cut off in only one of the two would give false paths.
            let common = whole.held_at(window, delay);
            let shortened = (common != whole).then(|| play(&common, &mut self.planner));
            let played = shortened.as_ref().unwrap_or(&played).as_ref();
            let heard = common.read(window, channel, delay);
            let (played, heard) = played.zip(heard).ok_or(Blank::NotFound)?;
            let arrivals = self.followers[channel].follow(played, &heard, &mut self.planner);
            // A codec fills the treble with noise of its own, which has a delay of its own.
            let strays =
                |a: &Arrival| a.is_only_path() && a.centre.abs() > layout.frames(LOCATED) as f64;
            if arrivals.iter().any(strays) {
                return Err(Blank::NotFound);
            }
            Ok(arrivals.iter().map(|a| a.later_by(delay as f64)).collect())
        };
        let followed: Vec<Result<Vec<Arrival>, Blank>> =
            (0..delays.len()).map(&mut follow).collect();

        let all = Arrivals {
            channels: followed
                .iter()
                .map(|f| f.clone().unwrap_or_default())
                .collect(),
            scale: 1.0,
            period: 0.0,
            rate: layout.rate,
        };
        let first = |(channel, followed): (usize, Result<_, _>)| {
            let first = followed
                .and_then(|_| self.crosstalk.first_of_its_own(&all, channel))
                .and_then(|first| {
                    (first.confidence > 0.0)
                        .then_some(first)
                        .ok_or(Blank::NotFound)
                });
            self.crosstalk.learn(&all, channel, first.as_ref().ok());
            let first = first?;
            // Whatever two inputs share, from hum to a codec's errors, is a path with no delay.
            let is_shared = first.centre.abs() < SAME_INSTANT * f64::from(layout.rate);
            let is_own = first.is_only_path() && first.gain.abs() > LEAK && loudest > LOUD;
            if is_shared && !is_own && channel != layout.reference {
                return Err(Blank::Crosstalk);
            }
            Ok(first)
        };
        followed.into_iter().enumerate().map(first).collect()
    }
}

/// Frames of the reference, of which a part counts and the rest is taken as silence.
#[derive(PartialEq)]
struct Excerpt {
    frames: Range<i64>,
    part: Range<i64>,
}

impl Excerpt {
    /// With the part that `window` holds.
    fn new(window: &Window, frames: Range<i64>) -> Self {
        let part = frames.clone();
        Self { frames, part }.held_at(window, 0)
    }

    /// With the part that `window` also holds `delay` frames later.
    fn held_at(&self, window: &Window, delay: i64) -> Self {
        let held = window.frames();
        let from = (held.start as i64 - delay).clamp(self.part.start, self.part.end);
        let to = (held.end as i64 - delay).clamp(from, self.part.end);
        Self {
            frames: self.frames.clone(),
            part: from..to,
        }
    }

    /// Reads it `delay` frames later. `None` if some samples are not numbers.
    fn read(&self, window: &Window, channel: usize, delay: i64) -> Option<Vec<f32>> {
        let Self { frames, part } = self;
        let mut samples = vec![0.0; (frames.end - frames.start) as usize];
        if !part.is_empty() {
            let later = (part.start + delay) as u64..(part.end + delay) as u64;
            let [from, to] = [part.start, part.end].map(|frame| (frame - frames.start) as usize);
            samples[from..to].copy_from_slice(&window.history.read(channel, later));
            // A cut would be a click in both.
            dsp::fade_ends(&mut samples[from..to], window.layout.frames(FADE) as usize);
        }
        (dsp::energy(&samples) < f64::from(u32::MAX)).then_some(samples)
    }
}
