//! Volume that is set live, applied as audio leaves the ring.

use super::device::MAX_CHANNELS;
use crate::dsp::smooth_step;

/// Seconds that a change takes.
const RAMP: f64 = 0.01;
const FACTORS: usize = MAX_CHANNELS + 2;

/// Factors that multiply: one for each of the device's channels, then the volume and the mute.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gains(pub [f64; FACTORS]);

impl Gains {
    pub const VOLUME: usize = MAX_CHANNELS;
    pub const MUTE: usize = MAX_CHANNELS + 1;

    fn of_channels(&self, baked: Baked) -> [f64; MAX_CHANNELS] {
        let live = |factor: usize| if baked.0[factor] { 1.0 } else { self.0[factor] };
        std::array::from_fn(|channel| live(channel) * live(Self::VOLUME) * live(Self::MUTE))
    }
}

impl Default for Gains {
    fn default() -> Self {
        Self([1.0; FACTORS])
    }
}

/// Which of the [`Gains`] follow a timeline, and so were applied before the ring.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Baked(pub [bool; FACTORS]);

pub struct Fader {
    from: Gains,
    to: Gains,
    progress: f64,
    channels: usize,
}

impl Fader {
    pub fn new(channels: usize) -> Self {
        Self {
            from: Gains::default(),
            to: Gains::default(),
            progress: 1.0,
            channels,
        }
    }

    /// Ramps to `gains` if anything is `audible`, and otherwise goes there at once.
    pub fn set(&mut self, gains: Gains, audible: bool) {
        if !audible {
            self.to = gains;
            self.progress = 1.0;
        } else if gains != self.to {
            self.from = self.current();
            self.to = gains;
            self.progress = 0.0;
        }
    }

    fn current(&self) -> Gains {
        if self.progress >= 1.0 {
            return self.to;
        }
        let share = smooth_step(self.progress);
        Gains(std::array::from_fn(|n| {
            self.from.0[n] + share * (self.to.0[n] - self.from.0[n])
        }))
    }

    pub fn apply(&mut self, frames: &mut [f64], rate: f64, baked: Baked) {
        let mut gains = self.current().of_channels(baked);
        if self.progress >= 1.0 && gains == [1.0; MAX_CHANNELS] {
            return;
        }
        for frame in frames.chunks_exact_mut(self.channels) {
            if self.progress < 1.0 {
                self.progress += 1.0 / (RAMP * rate);
                gains = self.current().of_channels(baked);
            }
            std::iter::zip(frame, gains).for_each(|(sample, gain)| *sample *= gain);
        }
    }
}
