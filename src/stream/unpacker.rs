//! Turns packets that are in order into samples, each with its exact time.

use super::rtp::{self, CHANNELS, Encoding, Error};
use super::stage::Stage;
use crate::dsp::pcm;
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
    rate: u32,
    opus: Option<Stage>,
}

impl Unpacker {
    pub fn new(rate: u32) -> Self {
        Self { rate, opus: None }
    }

    fn chunk(&self, bytes: &[u8], encoding: Encoding, time: i64) -> Chunk {
        let mut samples = Vec::new();
        pcm::decode(encoding.sample(), bytes, &mut samples);
        samples.truncate(samples.len() / CHANNELS * CHANNELS);
        Chunk {
            samples,
            rate: self.rate.into(),
            stamp: Some(Stamp { pts: time, time }),
            // The time is exact, so any step in it is meant.
            discont: true,
            baked: Default::default(),
        }
    }

    /// `time` takes the place of the one that the jitter buffer has guessed from the arrival.
    pub fn unpack(
        &mut self,
        mut packet: gst::Buffer,
        encoding: Encoding,
        time: Span,
    ) -> Result<Vec<Chunk>, Error> {
        if packet.size() <= rtp::HEADER_SIZE {
            return Ok(Vec::new());
        }
        // The payload of PCM is the samples themselves.
        if encoding != Encoding::Opus {
            let bytes = packet.map_readable()?;
            let samples = rtp::payload(&bytes).unwrap_or_default();
            return Ok(vec![self.chunk(samples, encoding, time.nanos())]);
        }
        let start = || {
            let stereo = pipeline::caps_filter(&encoding.raw_caps(self.rate))?;
            Stage::of_chain(
                &[make("rtpopusdepay")?, make("opusdec")?, stereo],
                encoding.caps(self.rate),
            )
        };
        let stage = self.opus.take().map_or_else(start, Ok)?;
        (packet.make_mut()).set_pts(gst::ClockTime::from_nseconds(time.nanos() as u64));
        packet.make_mut().set_dts(None);
        let chunk = |audio: gst::Buffer| {
            Some(self.chunk(
                &audio.map_readable().ok()?,
                encoding,
                audio.pts()?.nseconds() as i64,
            ))
        };
        let chunks = Vec::from_iter(stage.process([packet]).into_iter().filter_map(chunk));
        stage.check()?;
        self.opus = Some(stage);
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
