//! Tells a channel's own sound from what has leaked in from another channel.
//!
//! A leak, through a cable or a stereo codec, comes at the very instant of its source. Sound that
//! crossed the room does not.

use super::measurement::Blank;
use crate::dsp::arrival::Arrival;

/// A copy of another channel's pulse, at its instant and this much weaker (−30 dB), leaked in.
pub const LEAK: f64 = 0.03;
/// The same (−12 dB), for a channel whose own pulse is or has been that much stronger.
const LEAK_BELOW_USUAL: f64 = 0.25;
/// What is left of a channel's usual size after a pulse without it: it may have been turned down.
const FORGETTING: f64 = 0.85;
/// Seconds within which two arrivals are at the same instant, noise aside.
const SAME_INSTANT: f64 = 2e-6;
/// The same for a codec, which is less exact.
const SAME_INSTANT_IN_CODEC: f64 = 20e-6;

/// Every channel's arrivals in one window.
pub struct Arrivals {
    pub channels: Vec<Vec<Arrival>>,
    /// The level of a sound whose gain is one.
    pub scale: f64,
    /// Frames in a cycle of the sound's typical frequency.
    pub period: f64,
    pub rate: u32,
}

#[derive(Default)]
pub struct Crosstalk {
    /// The size that each channel's sound last had.
    usual: Vec<f64>,
}

impl Arrivals {
    fn size(&self, arrival: &Arrival) -> f64 {
        arrival.gain.abs() * self.scale
    }

    fn largest(&self, channel: usize) -> f64 {
        let sizes = self.channels[channel].iter().map(|a| self.size(a));
        sizes.fold(0.0, f64::max)
    }

    /// Frames from `arrival` to the nearest one in another channel that `could_be_source`.
    fn nearest_source(
        &self,
        channel: usize,
        arrival: &Arrival,
        could_be_source: impl Fn(usize, &Arrival) -> bool,
    ) -> f64 {
        let mut nearest = f64::INFINITY;
        for (other, sources) in self.channels.iter().enumerate() {
            for source in sources {
                let distance = (source.position - arrival.position).abs();
                if distance < nearest && other != channel && could_be_source(other, source) {
                    nearest = distance;
                }
            }
        }
        nearest
    }
}

impl Crosstalk {
    /// The first arrival in `channel` that is not crosstalk.
    pub fn first_of_its_own(&self, all: &Arrivals, channel: usize) -> Result<Arrival, Blank> {
        let largest = all.largest(channel);
        let own_size = largest.max(self.usual.get(channel).copied().unwrap_or(0.0));
        let mut blank = Blank::NotFound;
        for arrival in &all.channels[channel] {
            let size = all.size(arrival);
            let within = |seconds: f64| seconds * f64::from(all.rate) + 5.0 * arrival.uncertainty;
            let share = if size < LEAK_BELOW_USUAL * own_size {
                LEAK_BELOW_USUAL
            } else {
                LEAK
            };
            let to_louder = all.nearest_source(channel, arrival, |_, source| {
                size < share * all.size(source)
            });
            if to_louder < within(SAME_INSTANT) {
                blank = Blank::Crosstalk;
                continue;
            }
            // Leaking through a capacitance changes the shape and shifts it by a quarter cycle.
            let reshaped = to_louder < 0.3 * all.period && arrival.similarity < 0.97;
            // A codec leaks at any level, but the sound stays more prominent where it belongs.
            let smeared = size < largest
                && all.nearest_source(channel, arrival, |other, source| {
                    all.size(source) / all.largest(other) > 1.02 * size / largest
                }) < within(SAME_INSTANT_IN_CODEC);
            return if reshaped || smeared {
                Err(Blank::Crosstalk)
            } else {
                Ok(*arrival)
            };
        }
        Err(blank)
    }

    /// Notes how large a channel's own sound was in this window.
    pub fn learn(&mut self, all: &Arrivals, channel: usize, own: Option<&Arrival>) {
        self.usual.resize(all.channels.len(), 0.0);
        let usual = &mut self.usual[channel];
        *usual = own.map_or(*usual * FORGETTING, |own| all.size(own));
    }
}
