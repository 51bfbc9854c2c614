//! Turns samples into the packets of one RTP stream, across gaps and changes of encoding.

use gst::prelude::*;

use super::rtp::{self, CHANNELS, Encoding, Error, PACKET_SIZE};
use super::stage::Stage;
use crate::dsp::pcm;
use crate::group::music::Offer;
use crate::system::pipeline::make;
use crate::timing::Span;

const OPUS_BITRATE: i32 = 192_000;

/// Unbroken audio in one encoding. Each has a payloader of its own, which would miscount a gap.
struct Run {
    stage: Stage,
    encoding: Encoding,
    /// The frame that continues it.
    next: i64,
}

pub struct Packer {
    offer: Offer,
    /// The length of a packet of Opus.
    period: Span,
    run: Option<Run>,
    /// How many it has made.
    pub packets: u64,
}

impl Packer {
    pub fn new(offer: Offer, period: Span) -> Self {
        Self {
            offer,
            period,
            run: None,
            packets: 0,
        }
    }

    fn start_run(&self, first: i64, encoding: Encoding) -> Result<Run, Error> {
        let elements = match encoding {
            Encoding::L16 => vec![make("rtpL16pay")?],
            Encoding::L24 => vec![make("rtpL24pay")?],
            Encoding::Opus => {
                let encoder = make("opusenc")?;
                encoder.set_property("bitrate", OPUS_BITRATE);
                let millis = self.period.to_duration().as_millis();
                encoder.set_property_from_str("frame-size", &millis.to_string());
                vec![encoder, make("rtpopuspay")?]
            }
        };
        elements[elements.len() - 1].set_properties(&[
            ("pt", &u32::from(encoding.payload())),
            ("mtu", &(PACKET_SIZE as u32)),
            ("ssrc", &rtp::music_ssrc(&self.offer)),
            ("seqnum-offset", &i32::from(self.packets as u16)),
            ("timestamp-offset", &0u32),
        ]);
        Ok(Run {
            stage: Stage::of_chain(&elements, encoding.raw_caps(self.offer.rate))?,
            encoding,
            next: first,
        })
    }

    /// Packs interleaved `samples` from the frame `first` on.
    pub fn pack(
        &mut self,
        first: i64,
        samples: &[f64],
        encoding: Encoding,
    ) -> Result<Vec<gst::Buffer>, Error> {
        let continued =
            (self.run.take()).filter(|run| run.encoding == encoding && run.next == first);
        let mut run = continued.map_or_else(|| self.start_run(first, encoding), Ok)?;
        run.next += (samples.len() / CHANNELS) as i64;
        // Rounded up, since the payloader rounds down on the way back to frames.
        let time = |frame: i64| {
            let nanos = (-Span::of_frames(-frame, self.offer.rate)).nanos();
            gst::ClockTime::from_nseconds(nanos as u64)
        };
        let mut buffer = gst::Buffer::from_mut_slice(encode(samples, encoding));
        buffer.make_mut().set_pts(time(first));
        (buffer.make_mut()).set_duration(time(run.next) - time(first));
        let packets = run.stage.process([buffer]);
        run.stage.check()?;
        self.packets += packets.len() as u64;
        self.run = Some(run);
        Ok(packets)
    }
}

fn encode(samples: &[f64], encoding: Encoding) -> Vec<u8> {
    let format = encoding.sample();
    let width = gst_audio::AudioFormatInfo::from_format(format).width() as usize / 8;
    let mut bytes = vec![0; samples.len() * width];
    pcm::encode(format, samples, &mut bytes);
    bytes
}
