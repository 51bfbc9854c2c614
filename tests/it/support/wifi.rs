//! The network between a speaker and its server. Times are in seconds.

use gstaudiosync::dsp::random::Random;

/// The directions, as indices: from the speaker to the server, and back.
pub const THERE: usize = 0;
pub const BACK: usize = 1;

/// How the waits of datagrams are distributed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Exponential,
    Uniform,
    /// Mostly short, with a few very long ones.
    Pareto,
    /// The sum of two exponential waits, which is seldom near zero.
    Gamma,
    /// Never near zero.
    LogNormal,
    /// Exponential, with normal noise on the timestamps.
    Noisy,
    /// Released on one of five ticks of a timer, except for a few that slip through before it.
    Ticked,
}

impl Shape {
    pub const ALL: [Self; 7] = [
        Self::Exponential,
        Self::Uniform,
        Self::Pareto,
        Self::Gamma,
        Self::LogNormal,
        Self::Noisy,
        Self::Ticked,
    ];

    /// A wait with a mean of about one.
    fn draw(self, random: &mut Random) -> f64 {
        let mut exponential = || -(1.0 - random.between(0.0, 1.0)).ln();
        match self {
            Self::Exponential => exponential(),
            Self::Pareto => 0.5 * (exponential() / 1.5).exp_m1(),
            Self::Gamma => (exponential() + exponential()) / 2.0,
            Self::Noisy => exponential() + 0.02 * (5.0 + random.normal()),
            Self::Ticked => {
                let late = 0.05 * exponential();
                let early = random.between(0.0, 1.0) * f64::from(random.between(0.0, 1.0) < 0.02);
                (random.between(0.0, 5.0).ceil() + late - early) / 3.0
            }
            Self::Uniform => random.between(0.0, 2.0),
            Self::LogNormal => (random.normal() - 0.5).exp(),
        }
    }
}

/// What is wrong with one direction for a while.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trouble {
    /// What a full queue adds to every datagram.
    pub queue: f64,
    /// The mean of a further random wait.
    pub jitter: f64,
    pub loss: f64,
    /// Whether the receiver saves power, so that datagrams wait for its next beacon.
    pub dozes: bool,
}

#[derive(Clone, Debug)]
pub struct Wifi {
    pub floors: [f64; 2],
    pub shape: Shape,
    /// The mean wait.
    pub jitter: f64,
    pub troubles: [Trouble; 2],
    last_sent: [f64; 2],
    last_arrival: [f64; 2],
}

impl Wifi {
    const BEACON: f64 = 0.1024;
    /// A machine that saves power stays awake this long after it has sent something.
    const AWAKE: f64 = 0.02;

    pub fn new(floor: f64, shape: Shape, jitter: f64) -> Self {
        Self {
            floors: [floor; 2],
            shape,
            jitter,
            troubles: Default::default(),
            last_sent: [0.0; 2],
            last_arrival: [0.0; 2],
        }
    }

    /// Each way takes 1 ms, and a random wait of 2 ms in the mean.
    pub fn calm() -> Self {
        Self::new(1e-3, Shape::Exponential, 2e-3)
    }

    /// The error that this path gives any clock that takes its directions to be equal.
    pub fn lopsidedness(&self) -> f64 {
        (self.floors[THERE] - self.floors[BACK]) / 2.0
    }

    /// When a datagram that is sent `now` arrives, unless it is lost. None overtakes another.
    pub fn carry(&mut self, direction: usize, now: f64, random: &mut Random) -> Option<f64> {
        let trouble = self.troubles[direction];
        self.last_sent[direction] = now;
        if random.between(0.0, 1.0) < trouble.loss {
            return None;
        }
        let wait = self.jitter * self.shape.draw(random)
            + trouble.jitter * Shape::Exponential.draw(random);
        let mut arrival = now + self.floors[direction] + trouble.queue + wait;
        if trouble.dozes && arrival > self.last_sent[1 - direction] + Self::AWAKE {
            arrival = (arrival / Self::BEACON).ceil() * Self::BEACON;
        }
        self.last_arrival[direction] = arrival.max(self.last_arrival[direction] + 1e-6);
        Some(self.last_arrival[direction])
    }
}
