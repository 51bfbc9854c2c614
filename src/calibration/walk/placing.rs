//! Turns the calls in a recording into the speakers' latencies.
//!
//! While the recorder is held still, a speaker's calls come a cycle apart: that is a stay. In a walk,
//! the stay that counts for a speaker is the one close to it. The return to the first speaker shows how
//! fast the recorder's crystal runs. If the recorder never moves, every speaker has one long stay.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::call::CYCLE;
use super::finder::HeardCall;
use crate::dsp::{SPEED_OF_SOUND, stats};
use crate::timing::Span;

/// How far a recorder's crystal can be off.
const MAX_SKEW: f64 = 500e-6;
/// Seconds by which a hand moves the sound from one call to the next: 5 cm.
const STILL: f64 = 150e-6;
/// A stay goes on if no more than this many calls in a row are missed.
const MAX_MISSED: f64 = 2.0;
/// Seconds by which two stays close to one speaker may differ: 20 cm.
const SAME_PLACE: f64 = 600e-6;
/// Metres by which people misjudge how far they hold the recorder from each speaker.
const HOLDING: f64 = 0.03;
/// A recording from one seat has each speaker's stay for this share of its length.
const SEATED: f64 = 0.6;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Placed {
    /// As in its call.
    pub speaker: u8,
    /// Against the quickest.
    pub latency: Span,
    pub uncertainty: Span,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Placing {
    /// Whether the recorder stayed in one place, so that the latencies include the way to it.
    pub is_from_seat: bool,
    pub speakers: Vec<Placed>,
}

/// Why a recording cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Flaw {
    #[error("it has no speaker's blinks; record while 'audiosync calibrate --walk' runs")]
    NoCalls,
    #[error(
        "it is of other speakers, or of a walk that the server has forgotten; take another walk"
    )]
    Strangers,
    #[error(
        "fewer than two speakers were recorded well; hold the recorder still and close to each for ten \
         seconds, or leave it in one seat"
    )]
    TooFew,
    #[error(
        "it does not end where it began; finish at the first speaker again, which shows how fast the \
         recorder runs"
    )]
    NoReturn,
    #[error(
        "about {0:.0} of it is missing or doubled, or a speaker's latency changed; record again in one go, \
         with nothing else running on the phone"
    )]
    Gap(Span),
}

/// The calls of one speaker while the recorder was still.
struct Stay(Vec<HeardCall>);

/// `seconds` less the nearest whole number of cycles.
fn within_cycle(seconds: f64) -> f64 {
    seconds - (seconds / CYCLE.seconds()).round() * CYCLE.seconds()
}

/// Seconds by which `next` is later than whole cycles after `last`, by a recorder that is `skew` fast.
fn step(last: &HeardCall, next: &HeardCall, skew: f64) -> f64 {
    within_cycle(
        (next.seconds - last.seconds) / (1.0 + skew)
            - (next.code.slot() - last.code.slot()).seconds(),
    )
}

impl Stay {
    fn speaker(&self) -> u8 {
        self.0[0].code.speaker
    }

    fn length(&self) -> f64 {
        self.0[self.0.len() - 1].seconds - self.0[0].seconds
    }

    fn middle(&self) -> f64 {
        self.0[0].seconds + self.length() / 2.0
    }

    /// Seconds by which each call is later than the first.
    fn steps(&self, skew: f64) -> Vec<f64> {
        self.0
            .iter()
            .map(|own| step(&self.0[0], own, skew))
            .collect()
    }

    /// The latency and the flight, from any origin and within whole cycles.
    fn lateness(&self, skew: f64) -> f64 {
        self.0[0].seconds / (1.0 + skew) - self.0[0].code.slot().seconds()
            + stats::median(&mut self.steps(skew)).unwrap_or(0.0)
    }

    fn is_close(&self, calls: &[HeardCall]) -> bool {
        let is_loudest = |own: &HeardCall| {
            let near =
                |other: &&HeardCall| (other.seconds - own.seconds).abs() < CYCLE.seconds() / 2.0;
            calls
                .iter()
                .filter(near)
                .all(|other| other.level <= own.level)
        };
        let dry = self.0.iter().filter(|own| own.is_dry).count();
        2 * dry > self.0.len() && self.0.iter().any(is_loudest)
    }
}

fn by_speaker(calls: &[HeardCall]) -> BTreeMap<u8, Vec<HeardCall>> {
    let mut speakers = BTreeMap::<u8, Vec<HeardCall>>::new();
    for call in calls {
        speakers.entry(call.code.speaker).or_default().push(*call);
    }
    speakers
}

/// How fast the recorder runs, going by calls that follow each other, and by how much that may be off.
fn rough_skew(calls: &[HeardCall]) -> Option<[f64; 2]> {
    let speakers = by_speaker(calls);
    let pairs = speakers.values().flat_map(|calls| calls.windows(2));
    let elapsed = |pair: &[HeardCall]| pair[1].seconds - pair[0].seconds;
    let is_telling = |pair: &&[HeardCall]| (0.4..2.5).contains(&(elapsed(pair) / CYCLE.seconds()));
    let skews =
        (pairs.filter(is_telling)).map(|pair| step(&pair[0], &pair[1], 0.0) / elapsed(pair));
    let mut skews = Vec::from_iter(skews.filter(|skew| skew.abs() < MAX_SKEW));
    // Speakers that are heard from one place all move with the hand, so their calls are not independent.
    let places = (skews.len() as f64 / speakers.len() as f64).max(1.0);
    Some([
        stats::median(&mut skews)?,
        stats::spread(&skews)? / places.sqrt(),
    ])
}

/// In the order of the recording.
fn stays(calls: &[HeardCall], skew: f64) -> Vec<Stay> {
    let mut stays = Vec::new();
    for calls in by_speaker(calls).into_values() {
        let mut own: Vec<Stay> = Vec::new();
        for call in calls {
            let goes_on = |stay: &&mut Stay| {
                let last = &stay.0[stay.0.len() - 1];
                call.seconds - last.seconds < (MAX_MISSED + 1.5) * CYCLE.seconds()
                    && step(last, &call, skew).abs() < STILL
            };
            match own.iter_mut().rev().find(goes_on) {
                Some(stay) => stay.0.push(call),
                None => own.push(Stay(vec![call])),
            }
        }
        stays.extend(own.into_iter().filter(|stay| stay.0.len() >= 2));
    }
    stays.sort_by(|a, b| a.middle().total_cmp(&b.middle()));
    stays
}

/// Each speaker's latency and uncertainty in seconds, where the latencies are known within whole cycles.
fn placing(mut found: Vec<(u8, f64, f64)>, is_from_seat: bool) -> Result<Placing, Flaw> {
    found.sort_by_key(|&(speaker, ..)| speaker);
    let &[(_, any, _), _, ..] = &found[..] else {
        return Err(Flaw::TooFew);
    };
    let latency = |lateness: f64| within_cycle(lateness - any);
    let quickest = found
        .iter()
        .map(|&(_, own, _)| latency(own))
        .fold(0.0, f64::min);
    let placed = |&(speaker, lateness, uncertainty): &(u8, f64, f64)| Placed {
        speaker,
        latency: Span::from_seconds(latency(lateness) - quickest),
        uncertainty: Span::from_seconds(uncertainty),
    };
    Ok(Placing {
        is_from_seat,
        speakers: found.iter().map(placed).collect(),
    })
}

fn from_seat(stays: &[&Stay], rough: f64) -> Result<Placing, Flaw> {
    let skew_of = |stay: &&Stay| {
        let points =
            std::iter::zip(&stay.0, stay.steps(rough)).map(|(call, step)| (call.seconds, step));
        stats::slope(&Vec::from_iter(points))
    };
    let skew =
        rough + stats::median(&mut Vec::from_iter(stays.iter().filter_map(skew_of))).unwrap_or(0.0);
    let found = |stay: &&Stay| {
        let scatter = stats::spread(&stay.steps(skew)).unwrap_or(0.0);
        // The listener's head is no more exactly in its place than a hand is.
        (
            stay.speaker(),
            stay.lateness(skew),
            scatter.hypot(HOLDING / SPEED_OF_SOUND),
        )
    };
    placing(stays.iter().map(found).collect(), true)
}

fn from_walk(close: &[&Stay], [rough, doubt]: [f64; 2]) -> Result<Placing, Flaw> {
    /// A hand that creeps hides this much of a crystal's error.
    const LEAST_DOUBT: f64 = 2e-6;
    const SIGMAS: f64 = 4.0;
    let first = close.first().ok_or(Flaw::TooFew)?;
    if close.iter().all(|stay| stay.speaker() == first.speaker()) {
        return Err(Flaw::TooFew);
    }
    let last = close[close.len() - 1];
    if last.speaker() != first.speaker() {
        return Err(Flaw::NoReturn);
    }
    let length = last.middle() - first.middle();
    let unexplained = within_cycle(last.lateness(rough) - first.lateness(rough));
    if unexplained.abs() > SAME_PLACE + SIGMAS * doubt.max(LEAST_DOUBT) * length {
        return Err(Flaw::Gap(Span::from_seconds(unexplained.abs())));
    }
    let skew = rough + unexplained / length;
    let mut speakers = BTreeMap::<u8, f64>::new();
    for stay in close {
        // The earliest is the closest.
        let known = speakers
            .entry(stay.speaker())
            .or_insert(stay.lateness(skew));
        *known += within_cycle(stay.lateness(skew) - *known).min(0.0);
    }
    let found = |(speaker, lateness): (u8, f64)| (speaker, lateness, HOLDING / SPEED_OF_SOUND);
    placing(speakers.into_iter().map(found).collect(), false)
}

/// Whether a speaker's two kinds of call were each steady at the same time, but not with each other.
fn has_other_marks(stays: &[Stay]) -> bool {
    let is_all = |stay: &Stay, is_reversed: bool| {
        stay.0.iter().all(|own| own.code.is_reversed == is_reversed)
    };
    let is_twin = |a: &Stay, b: &Stay| {
        a.speaker() == b.speaker()
            && is_all(b, true)
            && (a.middle() - b.middle()).abs() < (a.length() + b.length()) / 2.0
    };
    (stays.iter().filter(|own| is_all(own, false))).any(|a| stays.iter().any(|b| is_twin(a, b)))
}

/// `calls` are in the order of the recording. `marks` has each speaker's number with its mark.
pub fn place(calls: &[HeardCall], marks: &[(u8, Span)]) -> Result<Placing, Flaw> {
    let unmarked = |call: &HeardCall| {
        let &(_, mark) = marks
            .iter()
            .find(|(speaker, _)| *speaker == call.code.speaker)?;
        let seconds = call.seconds - f64::from(call.code.is_reversed) * mark.seconds();
        Some(HeardCall { seconds, ..*call })
    };
    let known = Vec::from_iter(calls.iter().filter_map(unmarked));
    if 2 * known.len() < calls.len() {
        return Err(Flaw::Strangers);
    }
    let calls = &known[..];
    let (first, last) = calls.first().zip(calls.last()).ok_or(Flaw::NoCalls)?;
    let skew = rough_skew(calls).ok_or(Flaw::TooFew)?;
    let stays = stays(calls, skew[0]);
    if has_other_marks(&stays) {
        return Err(Flaw::Strangers);
    }
    let close = Vec::from_iter(stays.iter().filter(|stay| stay.is_close(calls)));
    let least = SEATED * (last.seconds - first.seconds) - CYCLE.seconds();
    let lasting = Vec::from_iter(stays.iter().filter(|stay| stay.length() > least));
    let has_walked =
        (close.iter()).any(|stay| stay.speaker() != close[0].speaker() && stay.length() <= least);
    if lasting.len() >= 2 && !has_walked {
        return from_seat(&during(&lasting, &stays), skew[0]);
    }
    from_walk(&close, skew).map_err(|flaw| match flaw {
        Flaw::TooFew => common_step(&stays, skew[0]).map_or(flaw, Flaw::Gap),
        _ => flaw,
    })
}

/// For each speaker, its longest stay from the time that all of `lasting` cover.
fn during<'a>(lasting: &[&Stay], stays: &'a [Stay]) -> Vec<&'a Stay> {
    let mut longest = BTreeMap::<u8, &Stay>::new();
    let covers =
        |other: &Stay, stay: &Stay| (stay.middle() - other.middle()).abs() < other.length() / 2.0;
    for stay in stays
        .iter()
        .filter(|stay| lasting.iter().all(|other| covers(other, stay)))
    {
        let known = longest.entry(stay.speaker()).or_insert(stay);
        if stay.0.len() > known.0.len() {
            *known = stay;
        }
    }
    longest.into_values().collect()
}

/// The time by which the calls of two speakers have jumped alike. Moving the recorder does not do that.
fn common_step(stays: &[Stay], skew: f64) -> Option<Span> {
    let jump = |(number, stay): (usize, &Stay)| {
        let next = stays[number + 1..]
            .iter()
            .find(|next| next.speaker() == stay.speaker())?;
        Some(within_cycle(next.lateness(skew) - stay.lateness(skew)))
    };
    let mut jumps = Vec::from_iter(stays.iter().enumerate().filter_map(jump));
    jumps.sort_by(f64::total_cmp);
    let alike = jumps
        .windows(2)
        .find(|two| two[1] - two[0] < STILL && two[0].abs() > SAME_PLACE)?;
    Some(Span::from_seconds(alike[0].abs()))
}
