//! Finds roughly how late each channel of a recording has the programme of one of them.
//!
//! It looks seconds further than it is asked to. Music repeats itself, and a repeat nearby must not
//! pass for the programme when that is further away.

use std::collections::VecDeque;
use std::ops::Range;

use super::likeness::{Doubt, Likeness, Piece};
use super::thinner::Thinner;
use crate::dsp::fft::Planner;

/// Seconds of the programme that are compared at a time. Over more, a drifting clock would blur it.
const PIECE: f64 = 0.5;
/// Seconds of delay that are searched beyond those asked for, and in any case.
const BEYOND: f64 = 0.5;
const LEAST_REACH: f64 = 2.45;
/// The most pieces that are taken together.
const MAX_PIECES: usize = 8;

pub struct Locator {
    thinner: Thinner,
    /// In thin samples, as are the fields below.
    piece: usize,
    reach: usize,
    /// The position of the tracks' first sample.
    start: i64,
    tracks: Vec<Vec<f32>>,
    /// For the last pieces, each channel's likeness to the reference.
    recent: VecDeque<Vec<Likeness>>,
}

impl Locator {
    /// For delays of up to `largest` frames, and audio from the frame `start` on.
    pub fn new(rate: u32, channels: usize, largest: u64, start: u64) -> Self {
        let thinner = Thinner::new(rate);
        let thin = |seconds: f64| (seconds * f64::from(rate)) as usize / thinner.factor;
        let least = (largest as usize / thinner.factor + thin(BEYOND)).max(thin(LEAST_REACH));
        Self {
            piece: thin(PIECE),
            reach: Piece::reach(least),
            start: start.div_ceil(thinner.factor as u64) as i64,
            tracks: vec![Vec::new(); channels],
            recent: VecDeque::new(),
            thinner,
        }
    }

    /// Frames past the end of a stretch that are needed to locate it.
    pub fn lookahead(rate: u32, largest: u64) -> u64 {
        let locator = Self::new(rate, 0, largest, 0);
        (locator.reach * locator.thinner.factor) as u64
    }

    fn end(&self) -> i64 {
        self.start + self.tracks[0].len() as i64
    }

    /// Takes in the audio up to the frame `end`, which `read` gives by channel and frames.
    pub fn extend(&mut self, end: u64, read: impl Fn(usize, Range<u64>) -> Vec<f32>) {
        let from = self.end() as u64 * self.thinner.factor as u64;
        if from >= end {
            return;
        }
        for (channel, track) in self.tracks.iter_mut().enumerate() {
            let samples = read(channel, from..end);
            track.extend(self.thinner.thin(&samples).map(crate::dsp::sane));
        }
        let kept = 2 * self.reach + (MAX_PIECES + 1) * self.piece;
        let excess = self.tracks[0].len().saturating_sub(kept);
        // Dropping moves all the rest, so it is done seldom.
        if excess >= self.piece {
            self.tracks.iter_mut().for_each(|t| drop(t.drain(..excess)));
            self.start += excess as i64;
        }
    }

    /// A channel's thin samples, with silence where there are none, and where there are some.
    fn read(&self, channel: usize, start: i64, length: usize) -> (Vec<f32>, Range<usize>) {
        let index = |position: i64| (position - start).clamp(0, length as i64) as usize;
        let known = index(self.start)..index(self.end());
        let mut samples = vec![0.0; length];
        if !known.is_empty() {
            let track = &self.tracks[channel][(start - self.start).max(0) as usize..];
            samples[known.clone()].copy_from_slice(&track[..known.len()]);
        }
        (samples, known)
    }

    fn piece(&self, channel: usize, start: i64, planner: &mut Planner) -> Piece {
        let (samples, known) = self.read(channel, start, self.piece);
        Piece::new(samples, known, self.reach, planner)
    }

    fn seek(&self, piece: &Piece, start: i64, channel: usize, planner: &mut Planner) -> Likeness {
        let length = self.piece + 2 * self.reach;
        let (samples, known) = self.read(channel, start - self.reach as i64, length);
        piece.seek(samples, known, planner)
    }

    /// Whether another delay fits as well in those of the last `count` pieces that could try `delay`.
    /// Some pieces fit better than others at any delay, so it may have won by missing the poor ones.
    fn repeats_where_tried(
        &self,
        reference: usize,
        channel: usize,
        delay: i64,
        count: usize,
    ) -> bool {
        let pieces = self.recent.iter().take(count);
        let tried = Vec::from_iter(pieces.filter(|all| all[channel].has_tried(delay)));
        let sum = |channel: usize| Likeness::sum(tried.iter().map(|all| &all[channel]));
        (1..count).contains(&tried.len())
            && sum(channel).delay(&sum(reference)) == Err(Doubt::Repeats)
    }

    /// Whether the match of the piece at `start` touches an end of the recording, and a piece a little
    /// further in fits at several delays. A match that is cut like the piece beats its repeats.
    fn repeats_further_in(
        &self,
        reference: usize,
        channel: usize,
        start: i64,
        delay: i64,
        planner: &mut Planner,
    ) -> bool {
        let edge = self.piece as i64 / 8;
        let [first, last] = [self.start + edge, self.end() - self.piece as i64 - edge];
        if first > last || (first..=last).contains(&(start + delay)) {
            return false;
        }
        let start = (start + delay).clamp(first, last) - delay;
        let piece = self.piece(reference, start, planner);
        let [heard, own] =
            [channel, reference].map(|c| Likeness::sum([&self.seek(&piece, start, c, planner)]));
        heard.delay(&own) == Err(Doubt::Repeats)
    }

    /// Each channel's delay in frames, to within 10 ms of its strongest path, during `frames` of
    /// the reference. Calls come in the order of the audio.
    pub fn delays(
        &mut self,
        reference: usize,
        frames: Range<i64>,
        planner: &mut Planner,
    ) -> Vec<Result<i64, Doubt>> {
        let factor = self.thinner.factor as i64;
        let span = (frames.end - frames.start) / factor;
        let count = (span as usize)
            .div_ceil(self.piece + 1)
            .clamp(1, MAX_PIECES);
        let starts: Vec<i64> = (0..count as i64)
            .map(|n| frames.start / factor + n * span / count as i64)
            .collect();
        for &start in &starts {
            let piece = self.piece(reference, start, planner);
            let channels = 0..self.tracks.len();
            let likenesses = channels
                .map(|c| self.seek(&piece, start, c, planner))
                .collect();
            self.recent.push_front(likenesses);
        }
        self.recent.truncate(MAX_PIECES);

        let sum = |channel: usize, count: usize| {
            Likeness::sum(self.recent.iter().take(count).map(|all| &all[channel]))
        };
        let own = sum(reference, count);
        let own_of_late = sum(reference, MAX_PIECES);
        let reach = self.reach as i64;
        let sees_all = starts[0] - reach >= self.start
            && starts[0] + span + reach <= self.end() + self.piece as i64;
        let mut delay = |channel: usize| {
            let now = sum(channel, count);
            let delay = now.delay(&own).or_else(|doubt| {
                let of_late = sum(channel, MAX_PIECES).delay(&own_of_late);
                of_late.ok().filter(|&delay| now.allows(delay)).ok_or(doubt)
            })?;
            // Near an end of the recording, the true match may lie outside it. Then the channel's
            // own sound has its true match inside, at another delay.
            if !sees_all {
                let seek_back = |start: &i64| {
                    let piece = self.piece(channel, start + delay, planner);
                    self.seek(&piece, start + delay, reference, planner)
                };
                let back: Vec<Likeness> = starts.iter().map(seek_back).collect();
                if !Likeness::sum(&back).allows(-delay)
                    || now.may_have_missed(delay, &own)
                    || self.repeats_where_tried(reference, channel, delay, count)
                    || (count == 1
                        && self.repeats_further_in(reference, channel, starts[0], delay, planner))
                {
                    return Err(Doubt::Repeats);
                }
            }
            Ok(delay * factor)
        };
        (0..self.tracks.len())
            .map(|channel| {
                if channel == reference {
                    Ok(0)
                } else {
                    delay(channel)
                }
            })
            .collect()
    }
}

/// The sample of `all` at which `piece` starts, to within 10 ms, if it is there just once.
pub fn find(piece: &[f32], all: &[f32], rate: u32, planner: &mut Planner) -> Option<usize> {
    let thinner = Thinner::new(rate);
    let [piece, mut all] = [piece, all].map(|samples| Vec::from_iter(thinner.thin(samples)));
    let reach = Piece::reach(all.len().checked_sub(piece.len())? / 2);
    let known = 0..all.len().min(piece.len() + 2 * reach);
    all.resize(piece.len() + 2 * reach, 0.0);
    let whole = 0..piece.len();
    let likeness = Piece::new(piece, whole, reach, planner).seek(all, known, planner);
    let delay = Likeness::sum([&likeness]).clear_delay()?;
    Some(usize::try_from(reach as i64 + delay).ok()? * thinner.factor)
}
