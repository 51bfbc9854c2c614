//! Volume that is set live, applied as audio leaves the ring.

use super::device::MAX_CHANNELS;
use crate::dsp::smooth_step;

/// Seconds that a change takes.
const RAMP: f64 = 0.01;
const FACTORS: usize = MAX_CHANNELS + 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gains {
    /// They multiply: one for each of the device's channels, then the three that have names below.
    pub factors: [f64; FACTORS],
    /// For each of the first two channels, the share that comes from the other.
    pub crossing: [f64; 2],
}

impl Gains {
    pub const VOLUME: usize = MAX_CHANNELS;
    pub const MUTE: usize = MAX_CHANNELS + 1;
    /// The volume that a group's server has set.
    pub const GROUP: usize = MAX_CHANNELS + 2;

    fn of_channels(&self, baked: Baked) -> [f64; MAX_CHANNELS] {
        let live = |n: usize| {
            if baked.factors[n] {
                1.0
            } else {
                self.factors[n]
            }
        };
        let common: f64 = (Self::VOLUME..FACTORS).map(live).product();
        std::array::from_fn(|channel| live(channel) * common)
    }

    /// Whether anything is left of audio that has these gains `baked` in already.
    pub fn is_audible(&self, baked: Baked) -> bool {
        self.of_channels(baked).iter().any(|&gain| gain > 0.0)
    }

    fn live_crossing(&self, baked: Baked) -> [f64; 2] {
        if baked.crossing {
            [0.0; 2]
        } else {
            self.crossing
        }
    }
}

impl Default for Gains {
    fn default() -> Self {
        Self {
            factors: [1.0; FACTORS],
            crossing: [0.0; 2],
        }
    }
}

/// Which of the [`Gains`] were applied before the ring, such as those that follow a timeline.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Baked {
    pub factors: [bool; FACTORS],
    pub crossing: bool,
}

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
        let between = |from: f64, to: f64| from + share * (to - from);
        Gains {
            factors: std::array::from_fn(|n| between(self.from.factors[n], self.to.factors[n])),
            crossing: [0, 1].map(|n| between(self.from.crossing[n], self.to.crossing[n])),
        }
    }

    pub fn apply(&mut self, frames: &mut [f64], rate: f64, baked: Baked) {
        let mut gains = self.current().of_channels(baked);
        let mut crossing = self.current().live_crossing(baked);
        if self.progress >= 1.0 && gains == [1.0; MAX_CHANNELS] && crossing == [0.0; 2] {
            return;
        }
        for frame in frames.chunks_exact_mut(self.channels) {
            if self.progress < 1.0 {
                self.progress += 1.0 / (RAMP * rate);
                gains = self.current().of_channels(baked);
                crossing = self.current().live_crossing(baked);
            }
            if let [left, right, ..] = frame
                && crossing != [0.0; 2]
            {
                let difference = *right - *left;
                *left += crossing[0] * difference;
                *right -= crossing[1] * difference;
            }
            std::iter::zip(frame, gains).for_each(|(sample, gain)| *sample *= gain);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_of_side_and_volume_has_no_step_and_leaves_out_what_is_baked() {
        let mut gains = Gains {
            crossing: [1.0, 0.0],
            ..Gains::default()
        };
        gains.factors[Gains::GROUP] = 0.5;
        let mut fader = Fader::new(2);
        fader.set(gains, true);
        let mut frames = [1.0, -1.0].repeat(500);
        fader.apply(&mut frames, 48_000.0, Baked::default());
        assert!(frames.windows(3).all(|own| (own[0] - own[2]).abs() < 0.007));
        assert!(frames[0] > 0.999 && frames.ends_with(&[-0.5, -0.5]));

        let mut frame = [1.0, -1.0];
        fader.apply(
            &mut frame,
            48_000.0,
            Baked {
                crossing: true,
                ..Baked::default()
            },
        );
        assert_eq!(frame, [0.5, -0.5]);
    }
}
