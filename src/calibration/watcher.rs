//! Listens to a round through a microphone, and reports the intervals between its blinks.
//!
//! Intervals are counted in the microphone's frames. Capture timestamps are not used at all: the
//! times at which audio arrived say well enough where to look.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use super::plan::{BLINK_LENGTH, Blink, Kind, Plan, blink_wave};
use super::report::{Interval, Report};
use crate::dsp::arrival::{Detector, Stretch, Template};
use crate::dsp::fft::Planner;
use crate::dsp::stats;
use crate::timing::{GroupTime, Span};

/// How far ahead of its time a blink may seem to come. The detector needs quiet before it, too.
const EARLY: Span = Span::from_millis(120);
/// How far from where it is expected a blink of a fine round is looked for.
const FINE_REACH: Span = Span::from_millis(200);
/// How much audio is kept: the longest window, and some for a plan that comes late.
const MEMORY: Span = Span::from_secs(5);

/// A blink as a microphone heard it.
#[derive(Clone, Copy, Debug)]
pub struct Heard {
    pub take: u8,
    /// By the microphone's frames, from any origin.
    pub seconds: f64,
    /// By the group's clock, roughly.
    pub time: GroupTime,
}

/// Where to listen for each blink of a round, and what was heard.
#[derive(Default)]
pub struct Aim {
    round: Option<u32>,
    blinks: Vec<(Blink, Range<GroupTime>)>,
    heard: Vec<Option<Heard>>,
    /// For each speaker, from playing a blink to hearing it.
    lags: BTreeMap<u8, Span>,
}

impl Aim {
    /// Turns to `plan`, unless that is the one in hand.
    pub fn follow(&mut self, plan: &Plan) {
        if self.round.replace(plan.round) == Some(plan.round) {
            return;
        }
        if plan.kind != Kind::Fine {
            self.lags.clear();
        }
        let after_slot = |blink: Blink| {
            Some((blink.time + *self.lags.get(&blink.speaker)? - blink.slot).seconds())
        };
        let lag = stats::median(&mut plan.blinks().filter_map(after_slot).collect::<Vec<_>>())
            .map(Span::from_seconds);
        let window = |blink: &Blink| match lag {
            Some(lag) => blink.slot + lag - FINE_REACH..blink.slot + lag + FINE_REACH,
            None if plan.kind == Kind::Fine => blink.slot..blink.slot,
            None => blink.time - EARLY..blink.time + plan.kind.reach(),
        };
        self.blinks = plan.blinks().map(|blink| (blink, window(&blink))).collect();
        self.heard.clear();
    }

    /// When the next blink may start to arrive; `None` once all are done.
    pub fn next_window(&self) -> Option<Range<GroupTime>> {
        self.blinks
            .get(self.heard.len())
            .map(|(_, window)| window.clone())
    }

    /// Notes the next blink. After the last one, returns the report.
    pub fn note(&mut self, heard: Option<Heard>) -> Option<Report> {
        let (blink, _) = self.blinks.get(self.heard.len())?;
        self.lags
            .extend(heard.map(|heard| (blink.speaker, heard.time - blink.time)));
        self.heard.push(heard);
        let interval = |heard: &Option<Heard>| {
            let heard = (*heard)?;
            let first = self
                .heard
                .iter()
                .flatten()
                .find(|first| first.take == heard.take)?;
            Some(Interval {
                take: heard.take,
                since_first: Span::from_seconds(heard.seconds - first.seconds).max(Span::ZERO),
            })
        };
        let round = self.round.filter(|_| self.next_window().is_none())?;
        Some(Report {
            round,
            blinks: self.heard.iter().map(interval).collect(),
        })
    }
}

/// Finds the direct sound of a blink in a piece of a recording.
pub struct Ear {
    detector: Detector,
    planner: Planner,
}

impl Ear {
    pub fn new(wave: Vec<f32>, rate: u32) -> Self {
        let mut planner = Planner::new();
        Self {
            detector: Detector::new(
                Template {
                    samples: wave,
                    noise: 0.0,
                    rate,
                },
                &mut planner,
            ),
            planner,
        }
    }

    /// The frame at which it starts. `None` if it is absent or in doubt.
    pub fn find(&mut self, samples: Vec<f32>) -> Option<f64> {
        let usable = samples.iter().all(|sample| sample.is_finite());
        let middle = samples.len().saturating_sub(self.detector.length()) / 2;
        let stretch = Stretch { start: 0, samples };
        let arrivals = usable.then(|| {
            self.detector
                .arrivals(vec![stretch], 0.0, middle as i64, &mut self.planner)
        })?;
        Some(arrivals.first()?.position)
    }
}

pub struct Watcher {
    rate: f64,
    ear: Ear,
    aim: Aim,
    take: u8,
    samples: VecDeque<f32>,
    /// Frames in this take.
    frames: u64,
    /// For each recent buffer, its end and the time that frame zero would have by it.
    origins: VecDeque<(u64, GroupTime)>,
}

impl Watcher {
    pub fn new(rate: u32) -> Self {
        Self {
            rate: rate.into(),
            ear: Ear::new(blink_wave(rate), rate),
            aim: Aim::default(),
            take: 0,
            samples: VecDeque::new(),
            frames: 0,
            origins: VecDeque::new(),
        }
    }

    /// Audio was lost, so frames before and after cannot be counted together.
    pub fn interrupt(&mut self) {
        self.take = self.take.wrapping_add(1);
        self.frames = 0;
        self.samples.clear();
        self.origins.clear();
    }

    /// Takes in audio that arrived at `now`. Returns the report when that completes `plan`.
    pub fn hear(
        &mut self,
        samples: impl Iterator<Item = f32>,
        now: GroupTime,
        plan: Option<&Plan>,
    ) -> Option<Report> {
        let held = self.samples.len();
        self.samples.extend(samples);
        self.frames += (self.samples.len() - held) as u64;
        self.origins.push_back((
            self.frames,
            now - Span::from_seconds(self.frames as f64 / self.rate),
        ));
        let report = plan.and_then(|plan| self.listen(plan));

        self.samples.drain(
            ..self
                .samples
                .len()
                .saturating_sub((MEMORY.seconds() * self.rate) as usize),
        );
        let recent = self.frames.saturating_sub(self.rate as u64);
        self.origins.retain(|&(end, _)| end > recent);
        report
    }

    fn listen(&mut self, plan: &Plan) -> Option<Report> {
        self.aim.follow(plan);
        // A buffer can come late but never early, so the earliest tells the most.
        let origin = self.origins.iter().map(|&(_, origin)| origin).min()?;
        let frame = |time: GroupTime| ((time - origin).seconds() * self.rate) as i64;
        let oldest = self.frames as i64 - self.samples.len() as i64;
        while let Some(window) = self.aim.next_window() {
            let first = frame(window.start);
            let end = frame(window.end + BLINK_LENGTH);
            if end > self.frames as i64 {
                break;
            }
            // With the start of the window missing, an echo could pass for the first arrival.
            let piece = (first >= oldest).then(|| {
                self.samples
                    .range((first - oldest) as usize..(end - oldest) as usize)
            });
            let heard = piece
                .and_then(|piece| self.ear.find(piece.copied().collect()))
                .map(|position| {
                    let seconds = (first as f64 + position) / self.rate;
                    Heard {
                        take: self.take,
                        seconds,
                        time: origin + Span::from_seconds(seconds),
                    }
                });
            if let Some(report) = self.aim.note(heard) {
                return Some(report);
            }
        }
        None
    }
}
