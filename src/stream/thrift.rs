//! Decides what of the music is worth sending: no long silence, and no more bits than it has.

use super::rtp::{CHANNELS, Encoding};
use crate::dsp::pcm;
use crate::group::music::{Codec, Offer};
use crate::timing::Span;

/// Silence before the sound, whose packets may be lost: a speaker misses a packet only between two others.
const LEAD_IN: Span = Span::from_millis(20);
/// For the same reason, silence goes on for this much more than a lost packet is asked for.
const LEAD_OUT: Span = Span::SECOND;
/// How long audio must have fitted 16 bits before the encoding goes back to that.
const SETTLING: Span = Span::SECOND;

#[derive(Debug, PartialEq)]
pub struct Decision {
    pub encoding: Encoding,
    /// Frames of silence to send first.
    pub lead_in: i64,
}

pub struct Thrift {
    offer: Offer,
    /// The frames up to which anything is sent, up to which 24 bits are, and after the last that was.
    sends_until: i64,
    is_fine_until: i64,
    sent: i64,
}

impl Thrift {
    pub fn new(offer: Offer) -> Self {
        Self {
            offer,
            sends_until: 0,
            is_fine_until: 0,
            sent: 0,
        }
    }

    /// `None` if `samples`, from the frame `first` on, are not to be sent.
    pub fn decide(&mut self, first: i64, samples: &[f64]) -> Option<Decision> {
        let frames = |span: Span| span.frames(self.offer.rate);
        let end = first + (samples.len() / CHANNELS) as i64;
        if samples.iter().any(|&sample| sample != 0.0) {
            let patience = Span::from_millis(self.offer.patience.into());
            self.sends_until = end + frames(patience + LEAD_OUT);
        }
        if first >= self.sends_until {
            return None;
        }
        if !pcm::fits_16_bits(samples) {
            self.is_fine_until = end + frames(SETTLING);
        }
        let encoding = match self.offer.codec {
            Codec::Opus => Encoding::Opus,
            _ if first < self.is_fine_until => Encoding::L24,
            _ => Encoding::L16,
        };
        let gap = first - std::mem::replace(&mut self.sent, end);
        let lead_in = gap.clamp(0, frames(LEAD_IN));
        Some(Decision { encoding, lead_in })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn silence_ends_the_sending_and_fine_samples_get_their_bits() {
        let mut thrift = Thrift::new(Offer {
            session: 1,
            codec: Codec::Lossless,
            rate: 8000,
            zero: Default::default(),
            patience: 600,
        });
        let seconds = [0.0, 0.5, 0.3, 0.5, 0.5, 0.0, 0.0, 0.0, 0.5];
        let decisions = (0..).zip(seconds).map(|(second, level)| {
            let decision = thrift.decide(second * 8000, &[level; 16_000]);
            decision.map_or("-".into(), |own| {
                format!("{:?}+{}", own.encoding, own.lead_in)
            })
        });
        assert_eq!(
            Vec::from_iter(decisions).join(" "),
            "- L16+160 L24+0 L24+0 L16+0 L16+0 L16+0 - L16+160"
        );
    }
}
