//! Estimates the least delay that one direction can have, from the quickest datagrams of a batch.
//!
//! The quickest of them still waited a little, and the longer the fewer there were. The distances
//! between the quickest few tell how long, whatever the jitter and the number of datagrams are.

use super::tuning::TUNING;

/// How many of the quickest datagrams are kept.
const KEPT: usize = 256;
/// The most of them that the floor is judged by.
const FOR_FLOOR: usize = 9;
/// The shares of a batch between which its low quantile is taken.
const QUANTILE: [f64; 2] = [0.05, 0.15];
/// The number of batches over which the shape of the jitter is averaged.
const MEMORY: f64 = 24.0;
/// Chance changes the jitter that a batch shows by less than this factor.
const CHANCE: f64 = 2.5;
/// Seconds within which datagrams count as one burst. They share their wait, so they are one sample.
const BURST: f64 = 2e-3;
/// The share by which the jitter of a calm spell is forgotten with each batch.
const FORGETTING: f64 = 0.03;

/// One datagram's way. All three are in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Transit {
    /// The local time at which it left or arrived.
    pub time: f64,
    /// Its arrival by the receiver's clock, less its departure by the sender's.
    pub seconds: f64,
    /// How much that is above what was expected.
    pub excess: f64,
}

/// The transit that a datagram would have had at `time` without any waiting. All are in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub time: f64,
    pub seconds: f64,
    pub variance: f64,
}

/// What a batch shows of one direction.
pub struct Readings {
    pub floor: Reading,
    pub quantile: Reading,
    /// Seconds by which a datagram that was left out of the floor was ahead of it.
    pub stray: f64,
}

/// Collects the batches of one direction.
#[derive(Clone, Debug)]
pub struct FloorFinder {
    /// The quickest of the batch, in ascending order.
    quickest: Vec<Transit>,
    count: u32,
    /// When the latest burst left, by its sender's clock, and the quickest of it.
    burst: Option<(f64, Transit)>,
    /// The spacing of the quickest times the size of their batch: of late, and in calm spells.
    jitter: Option<(f64, f64)>,
    /// The distance between the two quickest over the spacing. It is one where delays crowd at the
    /// floor, and larger where they thin out towards it, which makes the quickest less reliable.
    thinning: f64,
    /// How many batches that average stands for.
    batches: f64,
    /// How far the readings may all be off to one side, in seconds.
    pub bias: f64,
}

impl Default for FloorFinder {
    fn default() -> Self {
        Self {
            quickest: Vec::new(),
            count: 0,
            burst: None,
            jitter: None,
            thinning: 1.6,
            batches: 4.0,
            bias: 0.0,
        }
    }
}

impl FloorFinder {
    /// Adds a datagram that `left` at this time by its sender's clock.
    pub fn add(&mut self, transit: Transit, left: f64) {
        if let Some((_, best)) = self
            .burst
            .take_if(|(first, _)| (left - *first).abs() > BURST)
        {
            let place = (self.quickest).partition_point(|other| other.excess <= best.excess);
            self.quickest.insert(place, best);
            self.quickest.truncate(KEPT);
            self.count += 1;
        }
        let (_, best) = self.burst.get_or_insert((left, transit));
        if transit.excess < best.excess {
            *best = transit;
        }
    }

    /// The number of samples in the batch.
    pub fn count(&self) -> u32 {
        self.count
    }

    /// The datagrams that the floor is judged by. There must be a smallest batch of them.
    fn lowest(&self) -> &[Transit] {
        let used = (self.count as usize / 4 + 2).min(FOR_FLOOR);
        let excess = |rank: usize| self.quickest[rank].excess;
        // One that is far ahead of all the others more likely has a wrong timestamp.
        let is_stray = excess(1) - excess(0) > 4.0 * (excess(used) - excess(1));
        &self.quickest[usize::from(is_stray)..][..used]
    }

    /// The mean distance between the quickest datagrams, in seconds.
    pub fn spacing(&self) -> f64 {
        let lowest = self.lowest();
        (lowest[lowest.len() - 1].excess - lowest[0].excess) / (lowest.len() - 1) as f64
    }

    /// Takes in the jitter that a batch has `seen`. Returns the present one and the calm one.
    fn follow_jitter(&mut self, seen: f64) -> (f64, f64) {
        let (usual, calm) = self.jitter.unwrap_or((seen, seen));
        // A batch that happens to look calm must not outweigh the others.
        let present = match seen / usual {
            CHANCE.. => seen,
            ratio if ratio < 1.0 / CHANCE => calm.min(usual / CHANCE).max(seen),
            _ => usual + (seen - usual) / 4.0,
        };
        *self.jitter.insert((
            present,
            present.min(calm + FORGETTING * (present - calm).abs()),
        ))
    }

    /// Ends the batch.
    pub fn take_readings(&mut self) -> Readings {
        let readings = Readings {
            stray: self.lowest()[0].excess - self.quickest[0].excess,
            floor: self.read_floor(),
            quantile: self.read_quantile(),
        };
        self.quickest.clear();
        self.count = 0;
        readings
    }

    /// The mean transit of the datagrams between the shares of [`QUANTILE`].
    fn read_quantile(&self) -> Reading {
        let [first, last] = QUANTILE.map(|share| (share * f64::from(self.count)) as usize);
        let last = last.max(first + 4).min(self.quickest.len() - 1);
        let band = &self.quickest[first.min(last - 4)..=last];
        let size = band.len() as f64;
        let mean = |part: fn(&Transit) -> f64| band.iter().map(part).sum::<f64>() / size;
        let spacing = (band[band.len() - 1].excess - band[0].excess) / (size - 1.0);
        // The count of datagrams below a given delay varies by its own root.
        let rank = (first + last) as f64 / 2.0;
        Reading {
            time: mean(|own| own.time),
            seconds: mean(|own| own.seconds),
            variance: rank * spacing.powi(2) + TUNING.least_noise.seconds().powi(2),
        }
    }

    fn read_floor(&mut self) -> Reading {
        let [first, second] = [0, 1].map(|rank| self.lowest()[rank]);
        let count = f64::from(self.count);
        let spacing = self.spacing().max(1e-9);
        self.batches = (self.batches + 1.0).min(MEMORY);
        self.thinning += ((second.excess - first.excess) / spacing - self.thinning) / self.batches;
        let (jitter, calm) = self.follow_jitter(spacing * count);
        let wait = jitter / count;
        // Traffic that adds jitter also leaves the floor bare, by some multiple of the added wait.
        let busy = 4.0 * (jitter - 1.6 * calm).max(0.0) / count;
        let deviation = wait * self.thinning.max(1.0).powf(1.5) + busy;
        self.bias = wait * (self.thinning - 1.0).max(0.0);
        Reading {
            time: first.time,
            seconds: first.seconds - wait,
            variance: deviation.powi(2) + TUNING.least_noise.seconds().powi(2),
        }
    }
}
