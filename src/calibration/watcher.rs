//! Listens to a round through a microphone, and reports the intervals between its blinks.
//!
//! Intervals are counted in the microphone's frames. The times at which audio arrived say only where to look.

use std::collections::BTreeMap;
use std::ops::Range;

use super::capture::Capture;
use super::plan::{BLINK_LENGTH, Blink, Kind, Plan, blink_wave};
use super::report::{Interval, Report};
use crate::dsp::arrival::{Arrival, Detector, Stretch, Template};
use crate::dsp::fft::Planner;
use crate::dsp::stats;
use crate::timing::{GroupTime, Span};

/// How far ahead of its time a blink may seem to come. The detector needs quiet before it, too.
const EARLY: Span = Span::from_millis(120);
/// How far from where it is expected a blink of a fine round is looked for.
const FINE_REACH: Span = Span::from_millis(200);
/// A device's own blink is this many times any other's, if its microphone is beside its speaker.
pub const LOUDEST: f64 = 2.0;

/// A blink as a microphone heard it.
#[derive(Clone, Copy, Debug)]
pub struct Heard {
    pub take: u8,
    /// By the microphone's frames, from any origin.
    pub seconds: f64,
    /// By the group's clock, roughly.
    pub time: GroupTime,
    /// The size of its direct sound.
    pub level: f64,
}

/// Where to listen for each blink of a round, and what was heard.
#[derive(Default)]
pub struct Aim {
    round: Option<u32>,
    /// The device's number in that round.
    own: u8,
    blinks: Vec<(Blink, Range<GroupTime>)>,
    heard: Vec<Option<Heard>>,
    /// For each speaker, from playing a blink to hearing it.
    lags: BTreeMap<u8, Span>,
}

impl Aim {
    /// Turns to `plan`, unless that is the one in hand.
    pub fn follow(&mut self, plan: &Plan, own: u8) {
        if self.round.replace(plan.round) == Some(plan.round) {
            return;
        }
        self.own = own;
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
        let own = self.own_blink().filter(|(_, lead)| *lead > LOUDEST);
        Some(Report {
            round,
            blinks: self.heard.iter().map(interval).collect(),
            own_lag: own.map(|(lag, _)| lag),
            own_lead: own
                .map(|(_, lead)| lead as f32)
                .filter(|lead| lead.is_finite()),
        })
    }

    /// How long it took to come back, and how many times as loud as any other it was.
    fn own_blink(&self) -> Option<(Span, f64)> {
        let heard = std::iter::zip(&self.blinks, &self.heard)
            .filter_map(|((blink, _), heard)| Some((blink, (*heard)?)));
        let (own, others): (Vec<_>, Vec<_>) =
            heard.partition(|(blink, _)| blink.speaker == self.own);
        let (blink, last) = own.last()?;
        let loudest = others.iter().map(|(_, other)| other.level);
        Some((
            last.time - blink.time,
            last.level / loudest.fold(0.0, f64::max),
        ))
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

    /// `None` if it is absent or in doubt.
    pub fn find(&mut self, samples: Vec<f32>) -> Option<Arrival> {
        let middle = samples.len().saturating_sub(self.detector.length()) / 2;
        let stretch = Stretch { start: 0, samples };
        let arrivals =
            (self.detector).arrivals(vec![stretch], 0.0, middle as i64, &mut self.planner);
        arrivals.first().copied()
    }
}

pub struct Watcher {
    ear: Ear,
    aim: Aim,
}

impl Watcher {
    pub fn new(rate: u32) -> Self {
        Self {
            ear: Ear::new(blink_wave(rate), rate),
            aim: Aim::default(),
        }
    }

    /// Returns the report when `capture` completes `plan`, in which this device has the number `own`.
    pub fn watch(&mut self, capture: &Capture, plan: &Plan, own: u8) -> Option<Report> {
        self.aim.follow(plan, own);
        let origin = capture.origin()?;
        let frame = |time: GroupTime| (time - origin).frames(capture.rate);
        while let Some(window) = self.aim.next_window() {
            let frames = frame(window.start)..frame(window.end + BLINK_LENGTH);
            if frames.end > capture.frames {
                break;
            }
            let heard = |arrival: Arrival| {
                let seconds = (frames.start as f64 + arrival.position) / f64::from(capture.rate);
                Heard {
                    take: capture.take,
                    seconds,
                    time: origin + Span::from_seconds(seconds),
                    level: arrival.gain.abs(),
                }
            };
            // With the start of the window missing, an echo could pass for the first arrival.
            let arrival = (capture.read(frames.clone())).and_then(|piece| self.ear.find(piece));
            if let Some(report) = self.aim.note(arrival.map(heard)) {
                return Some(report);
            }
        }
        None
    }
}
