//! Decides what the readings of a batch mean: a queue, another path, or a crystal that has changed.
//!
//! A queue raises one direction or both, and never lowers one. A crystal raises one by as much as
//! it lowers the other. Anything else is a floor that has moved.

use super::choice::Measure;
use super::filter::{self, ASYMMETRY, Filter, OFFSET, ROUND_TRIP, SKEW, Surprise, UNOBSERVABLE};
use super::floor::Reading;
use super::tuning::TUNING;
use super::{Direction, Finding};
use crate::timing::time::Span;

/// Loosening by so many times an error leaves next to nothing of the old value.
const FORGET: f64 = 10.0;
/// The share of a reading's noise by which both floors may move together from batch to batch.
const FLOOR_WANDER: f64 = 0.1;
/// Readings can judge the offset once their noise is below this multiple of its deviation.
const SHARP: f64 = 4.0;
/// The share of a dip's depth that is remembered at the next batch.
const DIP_MEMORY: f64 = 0.95;

/// A direction that is above its floor. Both are in seconds.
#[derive(Clone, Copy, Debug)]
struct Queue {
    since: f64,
    /// The least that it has added to a batch.
    least: f64,
}

/// How readily a high reading is put down to a queue.
#[derive(Clone, Copy, PartialEq)]
enum Suspicion {
    /// The other direction is queued, so nothing else would correct an offset that has gone astray.
    Low,
    Usual,
    /// The round trip has just grown, and a part of that may be here.
    High,
}

/// The remote clock and the way to it. Times are local, and in seconds.
#[derive(Clone, Debug)]
pub struct Path {
    /// What it is given in place of the floors, if not those.
    pub measure: Measure,
    pub filter: Filter,
    /// How far the offset has been moved for another path. Either path may have been the even one.
    ambiguity: f64,
    pub started: f64,
    queues: [Option<Queue>; 2],
    /// Whether a direction was below its floor in the last batch, by more than the clocks explain.
    has_dipped: [bool; 2],
    /// The depth of recent dips. The true floor may be down there, and seldom be reached.
    dip: f64,
    /// The standard deviation of the better reading of the last batch.
    noise: f64,
    /// When the crystal last drifted further than was expected.
    drifted_at: f64,
    /// The round trip before a floor rose, until it is as short again.
    best_round_trip: Option<f64>,
    /// Whether a floor has moved since the two were last taken to be equal.
    has_moved: bool,
}

impl Path {
    pub fn new(measure: Measure, filter: Filter) -> Self {
        Self {
            measure,
            started: filter.time,
            drifted_at: filter.time,
            best_round_trip: None,
            noise: 0.0,
            filter,
            ambiguity: 0.0,
            queues: [None; 2],
            has_dipped: [false; 2],
            dip: 0.0,
            has_moved: false,
        }
    }

    fn surprise(&self, direction: Direction, reading: Reading) -> Surprise {
        let weights = self.filter.transit_at(direction, reading.time);
        (self.filter).surprise(weights, reading.seconds, reading.variance)
    }

    /// That of the round trip, which does not depend on the clocks.
    fn round_trip_surprise(&self, [there, back]: [Reading; 2]) -> Surprise {
        let weights = filter::sum(
            self.filter.transit_at(Direction::There, there.time),
            self.filter.transit_at(Direction::Back, back.time),
        );
        let seconds = there.seconds + back.seconds;
        (self.filter).surprise(weights, seconds, there.variance + back.variance)
    }

    /// Takes in a batch that ended `now`.
    pub fn learn(&mut self, readings: [Reading; 2], now: f64) -> Vec<Finding> {
        let mut findings = Vec::new();
        let length = now - self.filter.time;
        let noise = readings.map(|reading| reading.variance.sqrt());
        self.filter.predict(now);
        // Where delays thin out towards the floor, a larger batch finds a lower one.
        let last_noise = std::mem::replace(&mut self.noise, noise[0].min(noise[1]));
        let wander = FLOOR_WANDER * self.noise + (last_noise - self.noise).max(0.0);
        self.filter.loosen(ROUND_TRIP, wander);
        if self.measure == Measure::Quantile {
            (self.filter).loosen(ROUND_TRIP, TUNING.quantile_wander.seconds() * length.sqrt());
        }

        let round_trip = self.round_trip_surprise(readings);
        let surprises = Direction::BOTH.map(|way| self.surprise(way, readings[way as usize]));
        self.dip *= DIP_MEMORY;
        let had_dipped = std::mem::take(&mut self.has_dipped);
        for (direction, surprise) in std::iter::zip(Direction::BOTH, surprises) {
            if !surprise.is_low() {
                continue;
            }
            if let Some(drift) = self.explain_by_drift(direction, surprise, round_trip, length) {
                findings.push(drift);
            } else if had_dipped[direction as usize] {
                findings.push(self.lower_floor(direction, surprise, noise));
            } else {
                // A few datagrams may have slipped through early, which the next batch will show.
                self.has_dipped[direction as usize] = true;
                self.dip = self.dip.max(-surprise.seconds);
            }
        }
        // The lower one goes first, so that the other is judged by an offset that is up to date.
        let mut order = Direction::BOTH;
        let [there, back] = surprises.map(|surprise| surprise.seconds / surprise.deviation);
        if back < there {
            order.reverse();
        }
        // A queue in both directions may show in one of them a batch or two later.
        let is_old = |queue: Queue| now - queue.since > 2.5 * length;
        let was_queued = self.queues.map(|queue| queue.is_some_and(is_old));
        let has_dipped = self.has_dipped;
        for direction in order.into_iter().filter(|&own| !has_dipped[own as usize]) {
            let suspicion = match was_queued[direction.opposite() as usize] {
                true => Suspicion::Low,
                false if round_trip.is_high(TUNING.queue_significance) => Suspicion::High,
                false => Suspicion::Usual,
            };
            findings.extend(self.read(direction, readings[direction as usize], suspicion));
        }
        findings.extend(self.even_out(noise[0] + noise[1]));
        findings
    }

    /// Makes room in the filter for a reading below its floor in a batch of this `length`, if the
    /// crystal can be the cause.
    fn explain_by_drift(
        &mut self,
        direction: Direction,
        surprise: Surprise,
        round_trip: Surprise,
        length: f64,
    ) -> Option<Finding> {
        let fall = -surprise.seconds;
        // It takes less to believe that of a direction which has been rising for a while.
        let is_other_high = self.queues[direction.opposite() as usize].is_some();
        let doubt = if is_other_high {
            0.0
        } else {
            2.0 * round_trip.deviation
        };
        let other_rose_alike = round_trip.seconds.abs() + doubt < fall / 2.0;
        let is_small = fall
            < TUNING.sudden_skew * length + TUNING.bound_deviations * self.filter.deviation(OFFSET);
        if !other_rose_alike && (!is_small || round_trip.is_low()) {
            return None;
        }
        self.filter.loosen(OFFSET, fall);
        // The sooner it happens again, the further off the rate must be.
        let now = self.filter.time;
        let elapsed = now - std::mem::replace(&mut self.drifted_at, now);
        let skew = fall / elapsed.min(TUNING.settling.seconds());
        self.filter.loosen(SKEW, skew.min(TUNING.skew_prior));
        if !is_small {
            self.note_ambiguity(fall);
        }
        Some(Finding::Drifted(Span::from_seconds(
            -fall * direction.sign(),
        )))
    }

    fn lower_floor(
        &mut self,
        direction: Direction,
        surprise: Surprise,
        noise: [f64; 2],
    ) -> Finding {
        let fall = -surprise.seconds;
        // The other floor may have moved too, by as much as its reading can hide.
        let other = direction.opposite();
        let hidden = TUNING.significance * noise[other as usize];
        self.filter
            .loosen(filter::floor_of(other), hidden.min(fall));
        self.move_floor(direction, -fall)
    }

    fn move_floor(&mut self, direction: Direction, seconds: f64) -> Finding {
        self.filter
            .loosen(filter::floor_of(direction), FORGET * seconds);
        self.has_moved = true;
        self.queues[direction as usize] = None;
        Finding::FloorMoved(direction, Span::from_seconds(seconds))
    }

    /// Takes in a reading, and trusts it the less the further it is above its floor.
    fn read(
        &mut self,
        direction: Direction,
        mut reading: Reading,
        suspicion: Suspicion,
    ) -> Option<Finding> {
        let now = self.filter.time;
        let surprise = self.surprise(direction, reading);
        let before = self.queues[direction as usize].take();
        // The estimate grows vague without readings, and a small queue must not hide in that.
        let goes_on = before.is_some_and(|queue| surprise.seconds > queue.least / 2.0);
        let since = before.map_or(now, |queue| queue.since);
        let first_impression = TUNING.first_impression.seconds();
        let significance = match suspicion {
            Suspicion::Low => TUNING.strong_significance,
            Suspicion::Usual | Suspicion::High => TUNING.queue_significance,
        };
        let finding = if !surprise.is_high(significance) && !goes_on {
            if suspicion == Suspicion::High {
                reading.variance += (2.0 * surprise.seconds.max(0.0)).powi(2);
            }
            None
        } else if since - self.started < first_impression && now - since > first_impression {
            // Little speaks for a floor that was left so soon.
            Some(self.move_floor(direction, surprise.seconds))
        } else if now - since > TUNING.lasting.seconds() {
            self.best_round_trip
                .get_or_insert(self.filter.value(ROUND_TRIP));
            Some(self.move_floor(direction, surprise.seconds))
        } else {
            let least = before.map_or(surprise.seconds, |queue| queue.least.min(surprise.seconds));
            self.queues[direction as usize] = Some(Queue { since, least });
            reading.variance += (FORGET * surprise.seconds).powi(2);
            let queue = Span::from_seconds(surprise.seconds);
            before
                .is_none()
                .then_some(Finding::Queued(direction, queue))
        };
        self.filter.read(direction, reading);
        finding
    }

    /// Takes the floors to be equal again after one has moved, if they seem so, or if the round trip
    /// is as short as it has ever been.
    ///
    /// A shorter round trip leaves less room for asymmetry. On a longer one, the offset that was
    /// carried over from before is the better guess.
    fn even_out(&mut self, noise: f64) -> Option<Finding> {
        let is_queued = self.is_queued();
        let filter = &mut self.filter;
        let growth = (self.best_round_trip).map(|best| filter.surprise(ROUND_TRIP, best, 0.0));
        let growth = growth
            .filter(|growth| growth.is_low())
            .map(|growth| -growth.seconds);
        let asymmetry = filter.value(ASYMMETRY);
        let size = asymmetry.abs();
        let exceeds =
            |noise: f64| size > TUNING.strong_significance * (filter.deviation(ASYMMETRY) + noise);
        let is_known = exceeds(noise) || noise < SHARP * filter.deviation(OFFSET);
        let is_uneven = exceeds(0.0);
        // Growth of one direction alone makes an asymmetry of half its size.
        let has_grown_unevenly = growth.is_some_and(|growth| is_uneven || size > growth / 4.0);
        let is_slight =
            self.measure == Measure::Quantile && size < TUNING.quantile_asymmetry.seconds();
        if !self.has_moved || (!is_known || has_grown_unevenly) && !is_slight || is_queued {
            return None;
        }
        filter.loosen(UNOBSERVABLE, FORGET * size);
        if is_uneven {
            // A wrong rate may be what made them uneven.
            filter.loosen(
                SKEW,
                (size / TUNING.settling.seconds()).min(TUNING.sudden_skew),
            );
        }
        filter.measure(ASYMMETRY, 0.0, TUNING.least_noise.seconds().powi(2));
        self.has_moved = false;
        self.best_round_trip.take_if(|_| growth.is_none());
        if is_uneven || growth.is_some() {
            self.note_ambiguity(size);
        }
        Some(Finding::Evened(Span::from_seconds(asymmetry)))
    }

    pub fn is_queued(&self) -> bool {
        self.queues.iter().any(Option::is_some)
    }

    /// The seconds of error that the filter knows nothing of.
    pub fn allowance(&self) -> f64 {
        // While the directions do not check each other, a small move of a floor passes for the clock's.
        let is_unchecked = self.has_moved
            || self
                .queues
                .iter()
                .flatten()
                .any(|queue| queue.since < self.filter.time);
        self.ambiguity.max(self.dip / 2.0)
            + f64::from(is_unchecked) * 2.0 * TUNING.significance * self.noise
    }

    fn note_ambiguity(&mut self, seconds: f64) {
        // What was believed for only a moment is no rival.
        if self.filter.time - self.started > 3.0 * TUNING.first_impression.seconds() {
            let most = self.filter.value(ROUND_TRIP) / 2.0;
            self.ambiguity = self.ambiguity.max(seconds).min(most.max(0.0));
        }
    }
}
