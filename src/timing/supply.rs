//! How fast to take audio from a source that has a clock of its own.
//!
//! Delivery is only ever late, so of each window the delivery that is furthest ahead counts. The
//! speed is the slope of those, and a little more or less to keep the reserve as it was at first.

use std::collections::VecDeque;

use super::time::Span;

/// Windows that are remembered, and over which an error in the reserve is made up.
const MEMORY: usize = 60;
/// Each slope spans so many windows. Their median does not mind a step in the delivery.
const BASELINE: usize = 4;
/// No crystal is further off, and it is 2 cents.
const MAX_DEVIATION: f64 = 1e-3;
/// For each second. It keeps a 1 kHz tone's residue near −86 dB.
const MAX_ACCELERATION: f64 = 20e-6;
/// Until the reserve is off by this part of a window, the audio passes unchanged.
const TOLERANCE: f64 = 0.5e-3;

/// In seconds.
#[derive(Clone, Copy)]
struct Delivery {
    time: f64,
    /// All audio so far, less the time.
    ahead: f64,
    /// How long the audio at hand lasts.
    reserve: f64,
}

pub struct SupplyTracker {
    window: f64,
    /// The end of the window that runs, and its best delivery.
    current: Option<(f64, Delivery)>,
    best: VecDeque<Delivery>,
    delivered: f64,
    wanted_reserve: Option<f64>,
    /// The speed to go to, once the source has shown that its clock is not ours.
    goal: Option<f64>,
    speed: f64,
}

impl SupplyTracker {
    /// Each `window` must have some delivery that was not held up.
    pub fn new(window: Span) -> Self {
        Self {
            window: window.seconds(),
            current: None,
            best: VecDeque::new(),
            delivered: 0.0,
            wanted_reserve: None,
            goal: None,
            speed: 1.0,
        }
    }

    /// Starts over from the present speed: the deliveries so far say nothing of those to come.
    pub fn restart(&mut self) {
        *self = Self {
            speed: self.speed,
            ..Self::new(Span::from_seconds(self.window))
        };
    }

    /// So many `seconds` of audio have come, and with them what is at hand lasts for `reserve`.
    pub fn note(&mut self, seconds: f64, reserve: Span, now: Span) {
        self.delivered += seconds;
        let time = now.seconds();
        let delivery = Delivery {
            time,
            ahead: self.delivered - time,
            reserve: reserve.seconds(),
        };
        if let Some((_, best)) = self.current.take_if(|(end, _)| time >= *end) {
            self.close_window(best);
        }
        let (_, best) = self.current.get_or_insert((time + self.window, delivery));
        if delivery.ahead > best.ahead {
            *best = delivery;
        }
    }

    fn close_window(&mut self, latest: Delivery) {
        self.best.truncate(MEMORY - 1);
        self.best.push_front(latest);
        // A source may begin with a burst.
        if self.best.len() < 2 {
            return;
        }
        let error = latest.reserve - *self.wanted_reserve.get_or_insert(latest.reserve);
        if self.goal.is_none() && self.speed == 1.0 && error.abs() < TOLERANCE * self.window {
            return;
        }
        let earlier = self.best.iter().skip(BASELINE.min(self.best.len() / 2));
        let slope =
            |(new, old): (&Delivery, &Delivery)| (new.ahead - old.ahead) / (new.time - old.time);
        let mut slopes = Vec::from_iter(self.best.iter().zip(earlier).map(slope));
        slopes.sort_by(f64::total_cmp);
        let deviation = slopes[slopes.len() / 2] + error / (MEMORY as f64 * self.window);
        self.goal = Some(1.0 + deviation.clamp(-MAX_DEVIATION, MAX_DEVIATION));
    }

    /// The speed for the next `length` of audio.
    pub fn steer(&mut self, length: Span) -> f64 {
        let most = MAX_ACCELERATION * length.seconds();
        self.speed += (self.goal.unwrap_or(self.speed) - self.speed).clamp(-most, most);
        self.speed
    }
}
