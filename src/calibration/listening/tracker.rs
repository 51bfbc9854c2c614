//! Decides what it means when a speaker's sound no longer comes back when it did.

use std::collections::VecDeque;

use super::scene::Scene;
use super::sighting::{Guess, Sighting, Window};
use super::trend::Trend;
use super::{Brief, Company, Doubt};
use crate::calibration::capture;
use crate::dsp::arrival::change::Change;
use crate::dsp::arrival::transfer::Transfer;
use crate::dsp::fft::Planner;
use crate::dsp::stats;
use crate::timing::Span;

/// Sightings that must agree on anything new, and how many are gathered before it is left in doubt.
const AGREEING: usize = 3;
const ENOUGH: usize = 10;
/// Seconds without a sighting after which those gathered are forgotten.
const STALE: f64 = 10.0;
const LAG_SLACK: f64 = capture::LAG_SLACK.seconds();
/// A sighting is on the line within this many deviations and seconds, but never beyond `WIDEST`.
const SIGMAS: f64 = 4.0;
const NARROWEST: f64 = 20e-6;
const WIDEST: f64 = 150e-6;
/// Seconds of uncertainty up to which the line gives the size of a step.
const EXACT: f64 = 15e-6;
/// How far two crystals can be apart.
const MAX_DRIFT: f64 = 600e-6;
/// A short loop fits as well a beat earlier or later, so the usual place counts this many times.
const BENEFIT_OF_DOUBT: f64 = 1.7;
/// Two guesses within this many seconds see the same.
const NEAR: f64 = 0.015;
/// Sound that is weaker or stronger by more than this factor may be from another loudspeaker.
const SAME_LEVEL: f64 = 1.4;
/// Sound with less than this share of the speaker's at first may be a neighbour's, with the amplifier off.
const FAINT: f64 = 0.25;
/// Sightings that make the shape, and that are passed over while a new correction takes effect.
const SHAPING: usize = 20;
const TAKING_EFFECT: usize = 2;

/// What a step in the sightings was.
enum Cause {
    /// The speaker's latency grew by so many seconds.
    Speaker(f64),
    /// The microphone lost audio, or nothing has changed that could be seen.
    Microphone,
    /// Blinks must tell.
    Unknown,
    /// More sightings may tell.
    Open,
}

/// What is known once the speaker's sound has been found where it should be.
struct Lock {
    /// The response that sightings are placed by, and how many it is made of.
    shape: Transfer,
    shaped_by: usize,
    trend: Trend,
    /// The last sightings on the line.
    recent: VecDeque<Sighting>,
    to_pass_over: usize,
    /// Whether no sighting has followed the last of `recent`.
    is_last_unconfirmed: bool,
    scene: Scene,
}

#[derive(Default)]
pub struct Tracker {
    /// Seconds by which the speaker's latency has grown.
    pub moved: f64,
    lock: Option<Lock>,
    /// The last sightings off the line, or before there is one, as far back as they agree.
    strays: Vec<Sighting>,
    /// Seconds by which they are late, if that has no explanation.
    unexplained: Option<f64>,
}

fn median<'a>(
    sightings: impl IntoIterator<Item = &'a Sighting>,
    value: fn(&Sighting) -> f64,
) -> f64 {
    stats::median(&mut Vec::from_iter(sightings.into_iter().map(value))).unwrap_or(0.0)
}

fn sum<'a>(sightings: impl IntoIterator<Item = &'a Sighting>) -> Option<Transfer> {
    Transfer::sum(sightings.into_iter().map(|own| &own.transfer))
}

impl Tracker {
    pub fn is_following(&self) -> bool {
        self.lock.as_ref().is_some_and(|lock| !lock.is_faint()) && self.unexplained.is_none()
    }

    pub fn doubt(&self, brief: &Brief) -> Option<Doubt> {
        let scene = self.lock.as_ref().map(|lock| &lock.scene);
        let slip = scene
            .filter(|scene| scene.number == brief.scene)
            .and_then(|scene| scene.slip);
        (self.unexplained.map(Span::from_seconds).map(Doubt::Own))
            .or(slip.map(Span::from_seconds).map(Doubt::Other))
    }

    pub fn look(&mut self, window: &Window, brief: &Brief, planner: &mut Planner) {
        let is_stale =
            |last: &Sighting| last.take != window.take || window.seconds - last.seconds > STALE;
        if self.strays.last().is_some_and(is_stale) {
            self.strays.clear();
        }
        let Some(sighting) = self.sight(window, brief, planner) else {
            return;
        };
        if let Some(lock) = self.lock.as_mut().filter(|lock| lock.expects(&sighting)) {
            lock.accept(sighting, brief, planner);
            self.strays.clear();
            self.unexplained = None;
            return;
        }
        if !self
            .strays
            .last()
            .is_none_or(|last| self.agree(last, &sighting))
        {
            self.strays.clear();
            // It was placed by their shape, which may have been another speaker's.
            if self.lock.is_none() {
                return;
            }
        }
        if self.strays.len() == ENOUGH {
            self.strays.remove(0);
        }
        if let Some(lock) = &mut self.lock {
            lock.forget_last();
        }
        self.strays.push(sighting);
        if self.strays.len() >= AGREEING {
            self.explain(brief, planner);
        }
    }

    fn sight(&mut self, window: &Window, brief: &Brief, planner: &mut Planner) -> Option<Sighting> {
        let by_lag = |lag: f64| Guess {
            played: window.arrived - Span::from_seconds(lag),
            speed: self.lock.as_ref().map(|lock| lock.trend.speed()),
        };
        let usual = match &self.lock {
            Some(lock) if lock.trend.take == window.take && lock.is_fresh(window) => {
                lock.trend.guess(window.seconds)
            }
            Some(lock) => by_lag(lock.lag()),
            None => by_lag(brief.own_lag.seconds()),
        };
        // Until it has been found, the usual place must always be looked at.
        let stray = self.strays.last().map(|last| by_lag(last.lag));
        let first = stray.filter(|_| self.lock.is_some()).unwrap_or(usual);
        let fallback = if self.lock.is_some() {
            usual
        } else {
            stray.unwrap_or(usual)
        };
        let young_shape = self.lock.is_none().then(|| sum(&self.strays)).flatten();
        let shape = (self.lock.as_ref().map(|lock| &lock.shape)).or(young_shape.as_ref());
        let found = window.sight(first, shape, planner);
        if (self.lock.as_ref().zip(found.as_ref())).is_some_and(|(lock, found)| lock.expects(found))
        {
            return found;
        }
        // What was found may be another speaker, with this one's sound further off.
        let second = Guess {
            played: window.locate(planner).unwrap_or(fallback.played),
            ..usual
        };
        let other = ((second.played - first.played).seconds().abs() > NEAR)
            .then(|| window.sight(second, shape, planner))
            .flatten();
        let size = |own: &Sighting| {
            let is_usual = (own.lag - brief.own_lag.seconds()).abs() < LAG_SLACK;
            let size = shape.map_or(own.uncertainty.recip(), |_| own.gain);
            size * if is_usual { BENEFIT_OF_DOUBT } else { 1.0 }
        };
        let best = (found.into_iter().chain(other)).max_by(|a, b| size(a).total_cmp(&size(b)));
        if best.is_none() && self.lock.is_none() {
            // A first sighting that nothing fits was no good.
            self.strays.pop();
        }
        best
    }

    fn agree(&self, last: &Sighting, next: &Sighting) -> bool {
        let elapsed = next.seconds - last.seconds;
        let trend = self.lock.as_ref().map(|lock| &lock.trend);
        let drift = trend.map_or(MAX_DRIFT, |trend| SIGMAS * trend.speed_uncertainty());
        let error =
            (next.played - last.played).seconds() - elapsed * trend.map_or(1.0, Trend::speed);
        let noise = last
            .uncertainty
            .hypot(next.uncertainty)
            .hypot(trend.map_or(0.0, Trend::noise));
        error.abs() < NARROWEST + SIGMAS * noise + drift * elapsed
    }

    fn explain(&mut self, brief: &Brief, planner: &mut Planner) {
        let Some(lock) = &mut self.lock else {
            return self.try_to_lock(brief, planner);
        };
        let later = median(&self.strays, |own| own.lag) - lock.lag();
        match lock.cause(&self.strays, brief.company, planner) {
            Cause::Open => return,
            Cause::Unknown => return self.unexplained = Some(later),
            Cause::Microphone => {}
            Cause::Speaker(seconds) => {
                self.moved += seconds;
                lock.recent.iter_mut().for_each(|own| own.lag += seconds);
                lock.to_pass_over = TAKING_EFFECT;
            }
        }
        lock.trend.move_to(&self.strays);
        self.strays.clear();
        self.unexplained = None;
    }

    fn try_to_lock(&mut self, brief: &Brief, planner: &mut Planner) {
        let trend = Trend::through(&self.strays);
        let Some(shape) = sum(&self.strays).filter(|_| trend.noise() < NARROWEST) else {
            self.strays.remove(0);
            return;
        };
        let later = median(&self.strays, |own| own.lag) - brief.own_lag.seconds();
        self.unexplained = Some(later).filter(|later| later.abs() > LAG_SLACK);
        // The first may have been of a neighbour that was louder then, and its shape has placed the rest.
        if self.unexplained.is_some()
            && !(self.strays.last()).is_some_and(|last| last.is_of_loudest(LAG_SLACK, planner))
        {
            self.unexplained = None;
            self.strays.clear();
        } else if self.unexplained.is_none() {
            self.lock = Some(Lock {
                shape,
                shaped_by: self.strays.len(),
                trend,
                recent: self.strays.drain(..).collect(),
                to_pass_over: 0,
                is_last_unconfirmed: true,
                scene: Scene::new(brief.scene),
            });
        }
    }
}

impl Lock {
    fn lag(&self) -> f64 {
        median(&self.recent, |own| own.lag)
    }

    fn is_faint(&self) -> bool {
        median(&self.recent, |own| own.gain) < FAINT
    }

    /// Whether the line is a better guide to `window` than the time at which it arrived.
    fn is_fresh(&self, window: &Window) -> bool {
        let lag = window.arrived - self.trend.guess(window.seconds).played;
        (lag.seconds() - self.lag()).abs() < NEAR
    }

    fn expects(&self, sighting: &Sighting) -> bool {
        let line = self.trend.uncertainty(sighting);
        let noise = line.hypot(sighting.uncertainty).hypot(self.trend.noise());
        let late = self.trend.lateness(std::slice::from_ref(sighting));
        SIGMAS * line < WIDEST && late.abs() < WIDEST.min(NARROWEST + SIGMAS * noise)
    }

    fn accept(&mut self, sighting: Sighting, brief: &Brief, planner: &mut Planner) {
        self.trend.add(&sighting);
        if self.to_pass_over > 0 {
            self.to_pass_over -= 1;
            return;
        }
        if self.shaped_by < SHAPING && sighting.gain > FAINT {
            self.shaped_by += 1;
            self.shape.absorb(1.0, &sighting.transfer);
        }
        if self.scene.number != brief.scene {
            self.scene = Scene::new(brief.scene);
        }
        self.scene.add(&sighting.transfer, brief.company, planner);
        if self.recent.len() == ENOUGH {
            self.recent.pop_front();
        }
        self.recent.push_back(sighting);
        self.is_last_unconfirmed = true;
    }

    /// A window with a step within it has the sound twice, and the second would pass for another speaker's.
    fn forget_last(&mut self) {
        if std::mem::take(&mut self.is_last_unconfirmed) && self.recent.len() > 2 {
            self.recent.pop_back();
        }
    }

    fn change(&self, strays: &[Sighting], planner: &mut Planner) -> Option<Change> {
        let [even, odd] = [0, 1].map(|first| sum(self.recent.iter().skip(first).step_by(2)));
        // The first may have the step within it, like the last on the line.
        Some(Change::between(
            [&even?, &odd?],
            &sum(&strays[1..])?,
            planner,
        ))
    }

    fn cause(&self, strays: &[Sighting], company: Company, planner: &mut Planner) -> Cause {
        // A microphone that loses audio counts too few frames, but its buffers arrive as they did.
        let by_arrival = median(strays, |own| own.lag) - self.lag();
        let arrives_as_before = by_arrival.abs() < LAG_SLACK;
        let Some(change) = self.change(strays, planner) else {
            return Cause::Open;
        };
        let level = change.level;
        if self.is_faint() || median(strays, |own| own.gain) < FAINT {
            return if arrives_as_before {
                Cause::Microphone
            } else {
                Cause::Open
            };
        }
        if !(SAME_LEVEL.recip()..SAME_LEVEL).contains(&level) {
            return match level {
                _ if arrives_as_before => Cause::Microphone,
                // The amplifier is off, or the music is all on the other channel.
                ..1.0 => Cause::Open,
                _ => Cause::Unknown,
            };
        }
        let is_exact = self.trend.uncertainty(&strays[strays.len() / 2]) < EXACT;
        let by_line = is_exact.then(|| self.trend.lateness(strays));
        // If this speaker is later, the others are that much earlier against it.
        let arrival_agrees =
            |step: f64| !arrives_as_before && (step - by_arrival).abs() < LAG_SLACK;
        if let Some(step) = by_line.filter(|&step| change.has_moved_by(-step, arrival_agrees(step)))
        {
            return Cause::Speaker(step);
        }
        let may_wait = strays.len() < ENOUGH;
        if arrives_as_before {
            let is_small = by_line.is_some_and(|step| step.abs() < LAG_SLACK);
            return if is_small && may_wait {
                Cause::Open
            } else {
                Cause::Microphone
            };
        }
        let [least, most] = [-LAG_SLACK, LAG_SLACK].map(|slack| slack - by_arrival);
        if let Some(shift) = change.shift_within(least, most) {
            return Cause::Speaker(-shift);
        }
        match by_line {
            Some(step) if company == Company::Alone && arrival_agrees(step) => Cause::Speaker(step),
            _ if may_wait => Cause::Open,
            _ => Cause::Unknown,
        }
    }
}
