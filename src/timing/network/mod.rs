//! A remote clock against the local one, from requests and replies.
//!
//! Queues only ever add delay, so each direction has a *floor*: the delay of a datagram that did not
//! wait. The exchanges are taken in batches. `floor` finds each direction's floor in a batch, `path`
//! decides whether to believe it, and `filter` turns what is believed into an offset and a rate.
//! A low quantile of the delays is followed in the same way, and `choice` says which of the two counts.
//!
//! If one direction is always slower, the result is off by half the difference. No exchange of
//! messages can show that.

mod choice;
mod filter;
mod floor;
mod path;
mod tuning;

use self::choice::{Choice, Measure};
use self::filter::{Filter, OFFSET, ROUND_TRIP, SKEW};
use self::floor::{FloorFinder, Transit};
use self::path::Path;
use self::tuning::TUNING;
use super::clock::ClockEstimate;
use super::line::{Estimate, Line};
use super::time::{Group, GroupTime, LocalTime, Span};

/// How much the time matters just now. Each exchange wakes two machines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// A calibration is measuring, and would keep the clock's error of this moment for good.
    Calibrating,
    Alert,
    Playing,
    Silent,
}

/// One request and its reply.
#[derive(Clone, Copy, Debug)]
pub struct Exchange {
    pub sent: LocalTime,
    pub arrived: GroupTime,
    pub answered: GroupTime,
    pub received: LocalTime,
}

/// The way of a request, or that of a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    There,
    Back,
}

impl Direction {
    const BOTH: [Self; 2] = [Self::There, Self::Back];

    fn opposite(self) -> Self {
        match self {
            Self::There => Self::Back,
            Self::Back => Self::There,
        }
    }

    /// A remote clock that is ahead makes the way there seem longer, and the way back shorter.
    fn sign(self) -> f64 {
        match self {
            Self::There => 1.0,
            Self::Back => -1.0,
        }
    }
}

/// What the tracker has concluded from exchanges that were not as it expected.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding {
    /// A direction is this far above its floor, and is all but ignored until it is back there.
    Queued(Direction, Span),
    /// A direction's floor has moved by this much for good.
    FloorMoved(Direction, Span),
    /// The remote clock has gained this much, so its rate is learnt anew.
    Drifted(Span),
    /// The floors are taken to be equal again, which puts the remote clock this much further ahead.
    Evened(Span),
    /// One of the clocks has stood still or jumped. There is no estimate until it is known again.
    Stepped,
}

/// Follows one remote clock.
#[derive(Clone, Debug, Default)]
pub struct NetworkTracker {
    origin: Option<GroupTime>,
    /// One for each [`Measure`].
    paths: Option<[Path; 2]>,
    choice: Choice,
    floors: [FloorFinder; 2],
    /// The samples in all batches since the start or the last step.
    learnt_from: u32,
    /// The exchanges in a row that the estimate cannot explain.
    impossible: u32,
    is_learning: bool,
}

impl NetworkTracker {
    pub fn update(&mut self, exchange: Exchange) -> Vec<Finding> {
        let origin = *self.origin.get_or_insert(exchange.arrived);
        let times = [exchange.sent, exchange.received].map(LocalTime::seconds);
        let transits = [
            (exchange.arrived - origin).seconds() - times[0],
            times[1] - (exchange.answered - origin).seconds(),
        ];
        let now = times[1];
        let mut findings = Vec::new();
        let Some(paths) = &self.paths else {
            self.start(Filter::new(now, transits, 0.0, TUNING.skew_prior));
            return findings;
        };
        let filter = &paths[self.choice.measure as usize].filter;
        if is_impossible(filter, transits, now) {
            self.impossible += 1;
            if self.impossible == TUNING.impossible_run {
                let deviation = filter.deviation(SKEW).hypot(TUNING.skew_after_step);
                self.start(Filter::new(now, transits, filter.value(SKEW), deviation));
                findings.push(Finding::Stepped);
            }
            return findings;
        }
        self.impossible = 0;
        for direction in Direction::BOTH {
            let [time, seconds] = [times, transits].map(|pair| pair[direction as usize]);
            let excess = seconds - filter.value(filter.transit_at(direction, time));
            let left = [time, time - seconds][direction as usize];
            self.floors[direction as usize].add(
                Transit {
                    time,
                    seconds,
                    excess,
                },
                left,
            );
        }
        self.end_batch_if_due(exchange.received, &mut findings);
        findings
    }

    fn start(&mut self, filter: Filter) {
        *self = Self {
            origin: self.origin,
            paths: Some(Measure::BOTH.map(|measure| Path::new(measure, filter.clone()))),
            is_learning: true,
            ..Self::default()
        };
    }

    /// A floor's error falls with the size of its batch, but that of an average only with the root
    /// of the number of batches. So a batch goes on until the unknown rate would blur it.
    fn end_batch_if_due(&mut self, now: LocalTime, findings: &mut Vec<Finding>) {
        let count = self.floors[0].count().min(self.floors[1].count());
        let Some(path) = self.path().filter(|_| count >= TUNING.smallest_batch) else {
            return;
        };
        let length = now - LocalTime::from_seconds(path.filter.time);
        let blur = path.filter.deviation(SKEW) * length.seconds();
        let is_due = count >= self.learnt_from
            || length >= TUNING.longest_batch
            || self
                .floors
                .iter()
                .any(|floor| floor.spacing() < blur.max(TUNING.least_noise.seconds()));
        if !is_due {
            return;
        }
        let batch = self.floors.each_mut().map(FloorFinder::take_readings);
        // A queue says nothing of what kind the link is.
        if self.is_learning || !self.paths.iter().flatten().all(Path::is_queued) {
            self.choice.note(&batch, count);
        }
        for path in self.paths.iter_mut().flatten() {
            let measure = path.measure;
            let readings = batch.each_ref().map(|own| match measure {
                Measure::Floor => own.floor,
                Measure::Quantile => own.quantile,
            });
            let found = path.learn(readings, now.seconds());
            if measure == self.choice.measure {
                findings.extend(found);
            }
        }
        self.learnt_from = self.learnt_from.saturating_add(count);
        self.review_learning(now);
    }

    fn review_learning(&mut self, now: LocalTime) {
        let Some(path) = self.path() else {
            return;
        };
        let [least, most] = TUNING.learning.map(Span::seconds);
        let age = now.seconds() - path.started;
        let is_vague =
            path.filter.offset_deviation_at(now.seconds() + 1.0) > TUNING.learnt.seconds();
        self.is_learning &= age < least || is_vague && age < most;
    }

    fn path(&self) -> Option<&Path> {
        Some(&self.paths.as_ref()?[self.choice.measure as usize])
    }

    fn known_path(&self) -> Option<&Path> {
        self.path()
            .filter(|_| self.learnt_from >= TUNING.first_exchanges)
    }

    /// Whether it asks far more often than it will once it has settled.
    pub fn is_hurried(&self) -> bool {
        self.known_path().is_none() || self.is_learning || self.impossible > 0
    }

    /// The time from one request to the next.
    pub fn pause(&self, urgency: Urgency) -> Span {
        let Some(path) = self.known_path().filter(|_| self.impossible == 0) else {
            return TUNING.first_pause;
        };
        let is_restless = path.filter.deviation(OFFSET) > TUNING.restless.seconds();
        match urgency {
            _ if self.is_learning => TUNING.learning_pause,
            Urgency::Calibrating => TUNING.learning_pause,
            Urgency::Silent if !is_restless => TUNING.silent_pause,
            Urgency::Playing if !is_restless => TUNING.playing_pause,
            _ => TUNING.short_pause,
        }
    }

    /// The round trip of an exchange that does not wait.
    pub fn round_trip(&self) -> Span {
        let seconds = |path: &Path| path.filter.value(ROUND_TRIP).max(0.0);
        Span::from_seconds(self.known_path().map_or(0.0, seconds))
    }

    pub fn estimate(&self) -> Option<ClockEstimate<Group>> {
        let filter = &self.known_path()?.filter;
        Some(ClockEstimate {
            origin: self.origin?,
            since_origin: Estimate {
                line: Line {
                    x: filter.time,
                    y: filter.time + filter.value(OFFSET),
                    slope: 1.0 + filter.value(SKEW),
                },
                uncertainty: filter.deviation(OFFSET),
                slope_uncertainty: filter.deviation(SKEW),
            },
        })
    }

    /// How far the estimate may be off `now`, apart from a constant asymmetry of the path.
    pub fn error_bound(&self, now: LocalTime) -> Option<Span> {
        let path = self.known_path()?;
        let deviation = path.filter.offset_deviation_at(now.seconds());
        let bias = self.floors[0].bias + self.floors[1].bias;
        // Quantiles are off where one direction is busier, which the floors would show.
        let offset = |path: &Path| path.filter.value(path.filter.offset_at(now.seconds()));
        let from_floors =
            (offset(path) - offset(&self.paths.as_ref()?[Measure::Floor as usize])).abs();
        Some(Span::from_seconds(
            TUNING.bound_deviations * deviation + bias + from_floors + path.allowance(),
        ))
    }
}

/// The standard deviation that a [`NetworkTracker::error_bound`] stands for.
pub fn deviation_within(bound: Span) -> Span {
    Span::from_seconds(bound.seconds() / TUNING.bound_deviations)
}

/// Whether, by the estimate, one of the two datagrams arrived well before it was sent.
fn is_impossible(filter: &Filter, [there, back]: [f64; 2], now: f64) -> bool {
    let offset = filter.value(filter.offset_at(now));
    let allowance = TUNING.bound_deviations * filter.offset_deviation_at(now);
    (there - offset).min(back + offset) < -allowance - TUNING.impossible.seconds()
}
