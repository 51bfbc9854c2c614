//! Notices a channel whose pulses are compared with the wrong ones of the reference.
//!
//! Numbered pulses are inverted in a fixed pattern. A channel is always the same way up as the
//! reference, or always the other way, unless it is whole intervals early or late.

use super::measurement::{Blank, Measurement};
use crate::dsp::arrival::average::Sign;
use crate::dsp::signal::LONGEST_RUN;

/// Pulses that must agree before a channel is trusted again. Some of them may go missing.
const PROOF: u32 = 2 * LONGEST_RUN;

/// A sign, and how many pulses in a row have had it.
#[derive(Clone, Copy, Default)]
struct Run {
    sign: Option<Sign>,
    length: u32,
    /// Whether it began with a change of sign.
    flipped: bool,
}

impl Run {
    fn extend(&mut self, sign: Sign) {
        let comparable = self.sign.filter(|last| last.basis == sign.basis);
        if comparable.is_some_and(|last| last.positive != sign.positive) {
            self.length = 0;
            self.flipped = true;
        }
        self.length = self.length.saturating_add(1);
        self.sign = Some(sign);
    }
}

#[derive(Default)]
pub struct Numbering {
    reference: Run,
    channels: Vec<Run>,
}

impl Numbering {
    /// Empties the readings of channels that may be paired wrongly.
    pub fn check(&mut self, measurement: &mut Measurement) {
        if let Some(sign) = measurement.reference_sign {
            self.reference.extend(sign);
        }
        self.channels
            .resize(measurement.readings.len(), Run::default());
        for (run, reading) in std::iter::zip(&mut self.channels, &mut measurement.readings) {
            let Ok(sign) = reading.map(|reading| reading.sign) else {
                continue;
            };
            if let Some(sign) = sign {
                run.extend(sign);
            }
            // Among plain pulses a change of sign is a swapped cable, which does no harm.
            let is_plain = !self.reference.flipped && self.reference.length > LONGEST_RUN;
            run.flipped &= !is_plain && run.length < PROOF;
            if run.flipped {
                *reading = Err(Blank::Mispaired);
            }
        }
    }
}
