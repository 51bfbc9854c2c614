//! A Kalman filter for a remote clock and for the least delay of each direction to it.
//!
//! ```text
//! transit there =  offset + floor there
//! transit back  = −offset + floor back
//! ```
//!
//! So once the floors are known, either direction alone tells the offset. All values are in seconds.

use super::Direction;
use super::floor::Reading;
use super::tuning::TUNING;

/// The offset, the skew, and the floors there and back. It is the state, or weights for a sum of it.
pub type Vector = [f64; 4];

pub const OFFSET: Vector = [1.0, 0.0, 0.0, 0.0];
pub const SKEW: Vector = [0.0, 1.0, 0.0, 0.0];
pub const ROUND_TRIP: Vector = [0.0, 0.0, 1.0, 1.0];
/// Half of what the way there takes longer than the way back.
pub const ASYMMETRY: Vector = [0.0, 0.0, 0.5, -0.5];
/// The change of the state that no exchange can show.
pub const UNOBSERVABLE: Vector = [1.0, 0.0, -1.0, 1.0];

pub fn floor_of(direction: Direction) -> Vector {
    match direction {
        Direction::There => [0.0, 0.0, 1.0, 0.0],
        Direction::Back => [0.0, 0.0, 0.0, 1.0],
    }
}

pub fn sum(a: Vector, b: Vector) -> Vector {
    std::array::from_fn(|n| a[n] + b[n])
}

fn dot(a: Vector, b: Vector) -> f64 {
    std::iter::zip(a, b).map(|(a, b)| a * b).sum()
}

/// How far a reading is above what was expected.
#[derive(Clone, Copy, Debug)]
pub struct Surprise {
    pub seconds: f64,
    pub deviation: f64,
}

impl Surprise {
    pub fn is_high(self, significance: f64) -> bool {
        self.seconds > significance * self.deviation
    }

    pub fn is_low(self) -> bool {
        self.seconds < -TUNING.significance * self.deviation
    }
}

#[derive(Clone, Debug)]
pub struct Filter {
    /// The local time that the state is for.
    pub time: f64,
    state: Vector,
    covariance: [Vector; 4],
}

impl Filter {
    /// Starts from the transits of one exchange, and takes the two floors to be equal.
    pub fn new(time: f64, [there, back]: [f64; 2], skew: f64, skew_deviation: f64) -> Self {
        let half = (there + back) / 2.0;
        let mut filter = Self {
            time,
            state: [(there - back) / 2.0, skew, half, half],
            covariance: [[0.0; 4]; 4],
        };
        let vague = 4.0 * half.abs() + TUNING.impossible.seconds();
        filter.loosen(OFFSET, vague);
        filter.loosen(ROUND_TRIP, vague);
        filter.loosen(SKEW, skew_deviation);
        filter
    }

    pub fn value(&self, weights: Vector) -> f64 {
        dot(weights, self.state)
    }

    fn variance(&self, weights: Vector) -> f64 {
        dot(weights, self.covariance.map(|row| dot(row, weights))).max(0.0)
    }

    pub fn deviation(&self, weights: Vector) -> f64 {
        self.variance(weights).sqrt()
    }

    /// The weights that give the offset at a local time.
    pub fn offset_at(&self, time: f64) -> Vector {
        [1.0, time - self.time, 0.0, 0.0]
    }

    /// The standard deviation of the offset at a local time, with the wander until then.
    pub fn offset_deviation_at(&self, time: f64) -> f64 {
        let wander = TUNING.wander * (time - self.time).abs().powi(3) / 3.0;
        (self.variance(self.offset_at(time)) + wander).sqrt()
    }

    /// The weights that give the transit of a datagram that does not wait.
    pub fn transit_at(&self, direction: Direction, time: f64) -> Vector {
        let offset = self.offset_at(time).map(|weight| weight * direction.sign());
        sum(offset, floor_of(direction))
    }

    pub fn surprise(&self, weights: Vector, seconds: f64, variance: f64) -> Surprise {
        Surprise {
            seconds: seconds - self.value(weights),
            deviation: (self.variance(weights) + variance).sqrt(),
        }
    }

    /// Moves the state on to a later local time.
    pub fn predict(&mut self, time: f64) {
        let elapsed = (time - self.time).max(0.0);
        self.time += elapsed;
        self.state[0] += self.state[1] * elapsed;
        let covariance = &mut self.covariance;
        covariance[0] = sum(covariance[0], covariance[1].map(|cell| cell * elapsed));
        (covariance.iter_mut()).for_each(|row| row[0] += row[1] * elapsed);
        let wander = TUNING.wander * elapsed;
        covariance[0][0] += wander * elapsed * elapsed / 3.0;
        covariance[0][1] += wander * elapsed / 2.0;
        covariance[1][0] += wander * elapsed / 2.0;
        covariance[1][1] += wander;
    }

    /// Admits that the state may have moved along `change`, by about `amount` times it.
    pub fn loosen(&mut self, change: Vector, amount: f64) {
        self.add_square(change, amount * amount);
    }

    fn add_square(&mut self, vector: Vector, factor: f64) {
        for (row, a) in std::iter::zip(&mut self.covariance, vector) {
            *row = sum(*row, vector.map(|b| a * b * factor));
        }
    }

    /// Takes in that the sum with these `weights` was measured as `seconds`.
    pub fn measure(&mut self, weights: Vector, seconds: f64, variance: f64) {
        let shared = self.covariance.map(|row| dot(row, weights));
        let total = self.variance(weights) + variance;
        let error = seconds - self.value(weights);
        self.state = sum(self.state, shared.map(|share| share * error / total));
        self.add_square(shared, -1.0 / total);
    }

    pub fn read(&mut self, direction: Direction, reading: Reading) {
        let weights = self.transit_at(direction, reading.time);
        self.measure(weights, reading.seconds, reading.variance);
    }
}
