//! Turns packets that are in order into samples, each with its exact time.

use super::rtp::{Encoding, Error};
use super::stage::Stage;
use crate::dsp::pcm;
use crate::group::music::Offer;
use crate::playout::{Chunk, Stamp};
use crate::system::pipeline::{self, make};
use crate::timing::Span;

/// RTP timestamps wrap round, so the frame is taken to be the one nearest to `now`. Both times
/// count from frame zero.
pub fn time_of(timestamp: u32, now: Span, rate: u32) -> Option<Span> {
    let about = now.frames(rate);
    let frame = about + i64::from(timestamp.wrapping_sub(about as u32) as i32);
    (frame >= 0).then(|| Span::of_frames(frame, rate))
}

pub struct Unpacker {
    offer: Offer,
    decoder: Option<(Encoding, Stage)>,
}

impl Unpacker {
    pub fn new(offer: Offer) -> Self {
        Self {
            offer,
            decoder: None,
        }
    }

    /// `time` takes the place of the one that the jitter buffer has guessed from the arrival.
    pub fn unpack(
        &mut self,
        mut packet: gst::Buffer,
        encoding: Encoding,
        time: Span,
    ) -> Result<Vec<Chunk>, Error> {
        let rate = self.offer.rate;
        let stage = match self.decoder.take() {
            Some((known, stage)) if known == encoding => stage,
            _ => {
                let elements = match encoding {
                    Encoding::L16 => vec![make("rtpL16depay")?],
                    Encoding::L24 => vec![make("rtpL24depay")?],
                    Encoding::Opus => {
                        let stereo = pipeline::caps_filter(&encoding.raw_caps(rate))?;
                        vec![make("rtpopusdepay")?, make("opusdec")?, stereo]
                    }
                };
                Stage::of_chain(&elements, encoding.caps(rate))?
            }
        };
        (packet.make_mut()).set_pts(gst::ClockTime::from_nseconds(time.nanos() as u64));
        packet.make_mut().set_dts(None);
        let chunk = |audio: gst::Buffer| {
            let mut samples = Vec::new();
            pcm::decode(encoding.sample(), &audio.map_readable().ok()?, &mut samples);
            let time = audio.pts()?.nseconds() as i64;
            Some(Chunk {
                samples,
                rate: rate.into(),
                stamp: Some(Stamp { pts: time, time }),
                discont: audio.flags().contains(gst::BufferFlags::DISCONT),
                baked: Default::default(),
            })
        };
        let chunks = Vec::from_iter(stage.process([packet]).into_iter().filter_map(chunk));
        if chunks.is_empty() {
            stage.check()?;
        }
        self.decoder = Some((encoding, stage));
        Ok(chunks)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timestamps_keep_counting_past_their_wrap() {
        let now = Span::from_secs(3 * 86_400);
        let frame = now.frames(48_000) + 48_003;
        let time = now + Span::from_nanos(1_000_062_500);
        assert_eq!(time_of(frame as u32, now, 48_000), Some(time));
        assert_eq!(time_of(-1i32 as u32, Span::ZERO, 48_000), None);
    }
}
