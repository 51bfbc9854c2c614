//! Picks the speakers' calls out of a recording, as it is read.

use super::call::{self, BLINK, Code, GAP_SLACK};
use crate::dsp::arrival::response::Response;
use crate::dsp::arrival::{Detector, Stretch, Template};
use crate::dsp::fft::Planner;
use crate::dsp::{self, Vertex, energy};
use crate::timing::Span;

/// Seconds by which the stretch that is searched for a rising blink moves on.
const HOP: f64 = 0.2;
/// Seconds of quiet that the detector needs before a blink, and of its echoes that are looked at.
const BEFORE: f64 = 0.12;
const ECHOES: f64 = 0.06;
/// Seconds around the direct sound that belong to it, and to the loudspeaker's own ringing.
const DIRECT: f64 = 0.001;
/// Close to a speaker, its direct sound has this many times the energy of the echoes.
const DRY: f64 = 2.0;
/// It is also this many times any of them.
const LONE: f32 = 4.0;
/// The most of its energy that a codec scatters to each side.
const CODEC_NOISE: f64 = 0.35;
/// Seconds of echoes by which the two blinks of a call are known to have come the same way, and how
/// alike those must be.
const PATTERN: f64 = 0.02;
const ALIKE: f64 = 0.65;

#[derive(Clone, Copy, Debug)]
pub struct HeardCall {
    pub code: Code,
    /// Into the recording.
    pub seconds: f64,
    /// The size of the direct sound.
    pub level: f64,
    /// Whether that has far more energy than the echoes.
    pub is_dry: bool,
}

pub struct Finder {
    rate: f64,
    rising: Detector,
    falling: Detector,
    planner: Planner,
    /// The audio that is still needed, from the frame `start` on.
    samples: Vec<f32>,
    start: i64,
    calls: Vec<HeardCall>,
}

/// The envelope from so many samples after `position` to so many, as far as there is one.
fn around(response: &Response, position: f64, [from, to]: [f64; 2]) -> &[f32] {
    let index = |offset: f64| {
        let lag = position.round() - response.start as f64 + offset.round();
        (lag as usize).min(response.envelope.len())
    };
    &response.envelope[index(from)..index(to)]
}

/// The correlation coefficient.
fn likeness(first: &[f32], second: &[f32]) -> f64 {
    if first.len() != second.len() {
        return 0.0;
    }
    let covariance = |a: &[f32], b: &[f32]| {
        f64::from(dsp::dot(a, b)) - f64::from(dsp::sum(a) * dsp::sum(b)) / a.len() as f64
    };
    let scale = (covariance(first, first) * covariance(second, second)).sqrt();
    covariance(first, second) / scale.max(f64::MIN_POSITIVE)
}

/// The highest point within `reach` samples of `position`, if that is a peak.
fn summit(response: &Response, position: f64, reach: f64) -> Option<Vertex> {
    let near = around(response, position, [-reach - 1.0, reach + 2.0]);
    let top = (0..near.len()).max_by(|&a, &b| near[a].total_cmp(&near[b]))?;
    let vertex = (top > 0 && top + 1 < near.len()).then(|| Vertex::near(near, top))?;
    Some(Vertex {
        position: position.round() - (reach + 1.0).round() + vertex.position,
        ..vertex
    })
}

impl Finder {
    pub fn new(rate: u32) -> Self {
        let mut planner = Planner::new();
        let [rising, falling] = call::waves(rate).map(|samples| {
            let template = Template {
                samples,
                noise: 0.0,
                rate,
            };
            Detector::new(template, &mut planner)
        });
        Self {
            rate: rate.into(),
            rising,
            falling,
            planner,
            samples: Vec::new(),
            start: 0,
            calls: Vec::new(),
        }
    }

    fn frames(&self, seconds: f64) -> usize {
        (seconds * self.rate) as usize
    }

    pub fn push(&mut self, samples: impl Iterator<Item = f32>) {
        self.samples.extend(samples.map(crate::dsp::sane));
        let hop = self.frames(HOP);
        let needed = self.frames(BEFORE + HOP + 2.0 * ECHOES + (call::gaps()[1] + BLINK).seconds());
        let mut done = 0;
        while done + needed <= self.samples.len() {
            let call = self.find(done);
            self.calls.extend(call);
            done += hop;
        }
        self.samples.drain(..done);
        self.start += done as i64;
    }

    /// In the order of the recording.
    pub fn finish(self) -> Vec<HeardCall> {
        self.calls
    }

    /// The audio for blinks that start from `from` to `to`, which count within `samples`.
    fn stretch(&self, from: usize, to: usize) -> Stretch {
        let first = from.saturating_sub(self.frames(BEFORE));
        let end = (to + self.frames(ECHOES + BLINK.seconds())).min(self.samples.len());
        Stretch {
            start: first as i64,
            samples: self.samples[first..end].to_vec(),
        }
    }

    /// The call that starts within one hop, which is [`BEFORE`] after `offset`.
    fn find(&mut self, offset: usize) -> Option<HeardCall> {
        let from = offset + self.frames(BEFORE);
        let to = from + self.frames(HOP);
        let stretch = self.stretch(from, to);
        let heard = (self.rising).hear(stretch, from.midpoint(to) as i64, &mut self.planner)?;
        let response = &heard.response;
        // A codec or another speaker can leave the start in doubt. Close to a speaker it is the top.
        let top = Some(heard.top.position as f64).filter(|&top| self.is_dry(response, top));
        let start = top.or(heard.arrivals.first().map(|first| first.centre))?;
        let rising = summit(response, start, 1.0)
            .filter(|own| (from as f64..to as f64).contains(&own.position))?;

        let later = |gap: Span| rising.position + gap.seconds() * self.rate;
        let [from, to] = call::gaps().map(|gap| later(gap) as usize);
        let stretch = self.stretch(from, to);
        let other = (self.falling)
            .hear(stretch, from as i64, &mut self.planner)?
            .response;
        let span = [-DIRECT, PATTERN].map(|seconds| seconds * self.rate);
        let pattern = around(response, rising.position, span);
        let candidate = |code: Code| {
            let falling = summit(&other, later(code.gap()), GAP_SLACK.seconds() * self.rate)?;
            Some((
                code,
                falling,
                likeness(pattern, around(&other, falling.position, span)),
            ))
        };
        let (code, falling, _) = Code::all()
            .filter_map(candidate)
            .filter(|(.., likeness)| *likeness > ALIKE)
            .max_by(|a, b| (a.1.height * a.2).total_cmp(&(b.1.height * b.2)))?;
        let middle = self.start as f64 + rising.position.midpoint(falling.position);
        Some(HeardCall {
            code,
            seconds: middle / self.rate - code.gap().seconds() / 2.0,
            level: rising.height,
            is_dry: top.is_some(),
        })
    }

    fn is_dry(&self, response: &Response, direct: f64) -> bool {
        let part =
            |span: [f64; 2]| around(response, direct, span.map(|seconds| seconds * self.rate));
        let [before, own, after] =
            [[-ECHOES, -DIRECT], [-DIRECT, DIRECT], [DIRECT, ECHOES]].map(part);
        // A codec's noise lies on both sides, and echoes only after.
        let noise = energy(before).min(CODEC_NOISE * energy(own));
        let [stray, top, echo] = [before, own, after].map(dsp::highest);
        energy(own) > DRY * (energy(after) - noise)
            && top > LONE * (echo - stray)
            && top > LONE / 2.0 * stray
    }
}
