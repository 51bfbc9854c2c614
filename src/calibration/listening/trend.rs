//! The line on which the sightings lie while nothing changes.

use std::collections::VecDeque;

use super::sighting::{Guess, Sighting};
use crate::timing::{GroupTime, Line, Span};

/// Sightings that the line is drawn through.
const POINTS: usize = 30;
/// Seconds by which even the best of them scatter.
const LEAST_NOISE: f64 = 3e-6;
/// How fast a crystal or the group's clock may stray from the line while nothing is seen.
const WANDER: f64 = 1e-6;

pub struct Trend {
    pub take: u8,
    origin: GroupTime,
    /// The microphone's seconds, and the output's since `origin`.
    points: VecDeque<(f64, f64)>,
    line: Line,
    /// The points' deviation from the line, and the sum of their squared distances from its middle.
    noise: f64,
    leverage: f64,
}

impl Trend {
    /// `sightings` are two or more, of one take.
    pub fn through(sightings: &[Sighting]) -> Self {
        let mut trend = Self {
            take: sightings[0].take,
            origin: sightings[0].played,
            points: VecDeque::new(),
            line: Line::IDENTITY,
            noise: 0.0,
            leverage: 0.0,
        };
        sightings.iter().for_each(|sighting| trend.add(sighting));
        trend
    }

    pub fn add(&mut self, sighting: &Sighting) {
        if self.points.len() == POINTS {
            self.points.pop_front();
        }
        (self.points).push_back((sighting.seconds, (sighting.played - self.origin).seconds()));
        let count = self.points.len() as f64;
        let sum = |term: &dyn Fn(f64, f64) -> f64| {
            self.points.iter().map(|&(x, y)| term(x, y)).sum::<f64>()
        };
        let x = sum(&|x, _| x) / count;
        let y = sum(&|_, y| y) / count;
        let leverage = sum(&|own, _| (own - x).powi(2));
        let slope =
            sum(&|own_x, own_y| (own_x - x) * (own_y - y)) / leverage.max(f64::MIN_POSITIVE);
        let line = Line { x, y, slope };
        self.noise = (sum(&|x, y| (y - line.at(x)).powi(2)) / (count - 2.0).max(1.0)).sqrt();
        self.line = line;
        self.leverage = leverage;
    }

    /// Goes on with `sightings`, which lie off the line, and keeps what is known of its slope.
    pub fn move_to(&mut self, sightings: &[Sighting]) {
        if sightings.len() > self.points.len() {
            // The line was young, and more likely wrong than they are.
            *self = Self::through(sightings);
            return;
        }
        let first = &sightings[0];
        // The old points are put just before the new ones, so that no gap passes for knowledge.
        let later = first.seconds - 1.0 - self.points.back().map_or(0.0, |&(x, _)| x);
        self.points.iter_mut().for_each(|(x, _)| *x += later);
        self.line.x += later;
        self.origin = self.origin - Span::from_seconds(self.lateness(sightings));
        self.take = first.take;
        sightings.iter().for_each(|sighting| self.add(sighting));
    }

    /// The output's seconds for each of the microphone's.
    pub fn speed(&self) -> f64 {
        self.line.slope
    }

    pub fn guess(&self, seconds: f64) -> Guess {
        Guess {
            played: self.origin + Span::from_seconds(self.line.at(seconds)),
            speed: Some(self.speed()),
        }
    }

    /// Seconds by which the sound of `sightings` came later than the line has it, on average.
    pub fn lateness(&self, sightings: &[Sighting]) -> f64 {
        let late = |own: &Sighting| (self.guess(own.seconds).played - own.played).seconds();
        sightings.iter().map(late).sum::<f64>() / sightings.len() as f64
    }

    /// Seconds by which one sighting scatters.
    pub fn noise(&self) -> f64 {
        self.noise.max(LEAST_NOISE)
    }

    pub fn speed_uncertainty(&self) -> f64 {
        (self.noise() / self.leverage.sqrt()).hypot(WANDER)
    }

    /// Seconds by which the line may be off at `sighting`.
    pub fn uncertainty(&self, sighting: &Sighting) -> f64 {
        let Some(&(last, _)) = self.points.back().filter(|_| sighting.take == self.take) else {
            return f64::INFINITY;
        };
        let share = (self.points.len() as f64).recip()
            + (sighting.seconds - self.line.x).powi(2) / self.leverage;
        (self.noise() * share.sqrt()).hypot(WANDER * (sighting.seconds - last))
    }
}
