//! Puts into words why no reference pulse was found.

use std::fmt;

/// A block power of −80 dBFS.
const INAUDIBLE: f32 = 1e-8;

/// Why a sound in the reference channel gave no measurement, least telling first.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Rejection {
    Unclear,
    NotAPulse,
    Crosstalk,
    TooEarly,
    BelowThreshold(f32),
}

/// The rejections since the last measurement.
#[derive(Default)]
pub struct Rejections {
    /// The most telling one that is not about coming too early.
    telling: Option<Rejection>,
    others: u32,
    too_early: bool,
}

impl Rejections {
    pub fn note(&mut self, rejection: Rejection) {
        if rejection == Rejection::TooEarly {
            self.too_early = true;
            return;
        }
        self.others = self.others.saturating_add(1);
        if Some(rejection) > self.telling {
            self.telling = Some(rejection);
        }
    }

    /// The most telling one. That a sound came too early explains nothing if many followed it.
    pub fn take(&mut self) -> Option<Rejection> {
        const FEW: u32 = 3;
        let all = std::mem::take(self);
        let too_early = (all.too_early && all.others <= FEW).then_some(Rejection::TooEarly);
        if too_early > all.telling {
            too_early
        } else {
            all.telling
        }
    }
}

pub struct Diagnosis {
    pub reference: usize,
    pub rejection: Option<Rejection>,
    /// Each channel's highest block power.
    pub loudest: Vec<f32>,
    pub shorter_than_window: bool,
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let reference = self.reference;
        let own = self.loudest[reference];
        let livelier = (self.loudest.iter()).position(|&power| power > INAUDIBLE.max(100.0 * own));
        match (self.rejection, livelier) {
            (Some(Rejection::BelowThreshold(level)), _) => write!(
                f,
                "the pulses in channel {reference} reach only {level:.3}, which is below \
                 peak-threshold; lower it, or set it to 0"
            ),
            _ if self.shorter_than_window => {
                write!(
                    f,
                    "the audio is shorter than one window; record several seconds"
                )
            }
            (_, Some(other)) => write!(
                f,
                "reference channel {reference} is silent or nearly so, but channel {other} is not; \
                 check the wiring, or set reference-channel"
            ),
            _ if own < INAUDIBLE => {
                write!(
                    f,
                    "every channel is silent; check the input, and that the test signal plays"
                )
            }
            (Some(Rejection::TooEarly), _) => write!(
                f,
                "a pulse came less than half a window after the start or after a gap in the audio; \
                 record for longer, or shorten window-size"
            ),
            (Some(Rejection::Crosstalk), _) => write!(
                f,
                "the sound in channel {reference} has leaked in from another channel, or is mixed \
                 with it; check the wiring, and record without a lossy codec"
            ),
            (Some(Rejection::NotAPulse | Rejection::Unclear), _) => write!(
                f,
                "the sound in channel {reference} is not separate pulses of at most pulse-length; \
                 play the test signal (the sweep, for microphones), or set detection to music"
            ),
            (None, _) => write!(
                f,
                "channel {reference} has only steady sound or noise; play the test signal, or turn \
                 it up"
            ),
        }
    }
}
