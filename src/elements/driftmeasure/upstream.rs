//! What can be learnt of a recording from the elements that read it.

use gst::prelude::*;

/// Parts of the names that decoders give to lossy codecs.
const LOSSY: [&str; 10] = [
    "aac",
    "ac-3",
    "amr",
    "dts",
    "mp2",
    "mp3",
    "opus",
    "speex",
    "vorbis",
    "windows media",
];
/// `wavparse` takes a larger size for a mistake, and stops there.
const WAVPARSE_LIMIT: u64 = i32::MAX as u64;
/// A stated length may be an estimate, and off by this much.
const SLACK: gst::ClockTime = gst::ClockTime::SECOND;
const SLACK_PERCENT: u64 = 2;

/// Whether the tags name a lossy codec. `None` if they name none at all.
pub fn is_lossy(tags: &gst::TagListRef) -> Option<bool> {
    let name = tags.get::<gst::tags::AudioCodec>()?.get().to_lowercase();
    Some(!name.contains("lossless") && LOSSY.iter().any(|part| name.contains(part)))
}

/// How much of a stream has arrived.
#[derive(Default)]
pub struct Progress {
    bytes: u64,
    /// The timestamp at the end of the last buffer.
    end: Option<gst::ClockTime>,
}

impl Progress {
    pub fn note(&mut self, buffer: &gst::BufferRef) {
        self.bytes += buffer.size() as u64;
        self.end = buffer.pts().opt_saturating_add(buffer.duration());
    }

    /// At the end of the stream: why it seems to have ended early, if it does.
    pub fn shortfall(
        &self,
        segment: Option<&gst::FormattedSegment<gst::ClockTime>>,
        duration: Option<gst::ClockTime>,
        frame_size: u64,
    ) -> Option<String> {
        if self.bytes.abs_diff(WAVPARSE_LIMIT) <= frame_size {
            return Some(
                "The audio ended after 2 GiB, which is all that wavparse reads of a file; \
                 `audiosync measure` reads the whole of it"
                    .to_owned(),
            );
        }
        let segment = segment.filter(|segment| segment.rate() > 0.0)?;
        let end = segment.to_stream_time(self.end)?;
        let stop = segment.stop().and_then(|stop| segment.to_stream_time(stop));
        let stated = duration?.min(stop.unwrap_or(gst::ClockTime::MAX));
        (stated.saturating_sub(end) > SLACK.max(stated / 100 * SLACK_PERCENT)).then(|| {
            format!(
                "The audio ended after {:.1} s of the {:.1} s that its source states; the rest is \
                 not measured",
                end.seconds_f64(),
                stated.seconds_f64()
            )
        })
    }
}
