//! Turns a buffer into a chunk for the ring: decoded, clipped, with timelines applied, and routed.

use crate::elements::common::element::{self, frame_at, frame_time};
use crate::elements::common::{audio, controlled};
use crate::playout::{Baked, Chunk, Gains, Stamp};

pub type Segment = gst::FormattedSegment<gst::ClockTime>;

/// For each channel of the output, the stream's that it plays.
pub type Route = Vec<Option<usize>>;

/// Past these, resampling would take more time or memory than the audio is worth.
const SPEEDS: std::ops::RangeInclusive<f64> = 0.01..=100.0;

#[derive(Debug, thiserror::Error)]
pub enum Unplayable {
    #[error("a playback rate of {0} is outside the limits of {slowest} and {fastest}", slowest = SPEEDS.start(), fastest = SPEEDS.end())]
    Speed(f64),
    #[error(transparent)]
    Unreadable(#[from] gst::glib::BoolError),
}

impl Unplayable {
    pub fn report(self, element: &gst::Element) -> gst::FlowError {
        gst::element_error!(
            element,
            gst::StreamError::Format,
            ("Cannot play the audio: {self}")
        );
        gst::FlowError::Error
    }
}

/// A property that follows a control source.
pub struct Timeline {
    pub binding: gst::ControlBinding,
    pub target: Target,
    /// Its value until the source gives one.
    pub current: f64,
}

#[derive(Clone, Copy)]
pub enum Target {
    Volume,
    Mute,
    /// Of the stream.
    Channel(usize),
}

pub struct Input {
    reader: audio::Reader,
    pub route: Route,
    /// The last timestamp and the frames since, for buffers without one.
    position: (gst::ClockTime, u64),
}

impl Input {
    pub fn new(info: gst_audio::AudioInfo, route: Route) -> Self {
        Self {
            reader: audio::Reader::new(info),
            route,
            position: Default::default(),
        }
    }

    pub fn bits(&self) -> u32 {
        self.reader.info().depth()
    }

    pub fn flush(&mut self) {
        self.reader.reset();
        self.position = Default::default();
    }

    /// Like [`Self::chunk`], where audio without timestamps is stamped by the frames before it.
    pub fn stamped_chunk(
        &mut self,
        buffer: &gst::Buffer,
        segment: Option<&Segment>,
    ) -> Result<Chunk, Unplayable> {
        let mut chunk = self.chunk(buffer, segment, &[])?;
        let (pts, frames) = self.position;
        let first = frames - (chunk.samples.len() / self.route.len()) as u64;
        let time =
            element::signed(pts.saturating_add(frame_time(first, self.reader.info().rate())));
        chunk.stamp.get_or_insert(Stamp { pts: time, time });
        Ok(chunk)
    }

    /// Without a `segment`, upstream counts in bytes and its timestamps mean nothing.
    pub fn chunk(
        &mut self,
        buffer: &gst::Buffer,
        segment: Option<&Segment>,
        timelines: &[Timeline],
    ) -> Result<Chunk, Unplayable> {
        let speed = segment.map_or(1.0, Segment::rate);
        if !SPEEDS.contains(&speed.abs()) {
            return Err(Unplayable::Speed(speed));
        }
        let rate = self.reader.info().rate();
        let channels = self.reader.info().channels() as usize;
        let mut samples: Vec<f64> = self.reader.decode(&buffer.map_readable()?);
        let timed = segment.zip(buffer.pts());
        let (pts, since) = timed.map_or(self.position, |(_, pts)| (pts, 0));
        let time_of = |frame: usize| pts.saturating_add(frame_time(since + frame as u64, rate));
        let mut kept = 0..samples.len() / channels;
        self.position = (pts, since + kept.end as u64);

        if let Some((segment, _)) = timed {
            // Two nanoseconds cover the rounding of both times.
            let slack = 2 * gst::ClockTime::NSECOND;
            let frame = |limit: gst::ClockTime| {
                frame_at(limit.saturating_sub(pts).saturating_sub(slack), rate) as usize
            };
            kept.end = segment.stop().map_or(kept.end, frame).min(kept.end);
            kept.start = segment.start().map_or(0, frame).min(kept.end);
            samples.truncate(kept.end * channels);
            samples.drain(..kept.start * channels);
        }

        let skips_audio = |segment: &Segment| {
            segment
                .flags()
                .contains(gst::SegmentFlags::TRICKMODE_NO_AUDIO)
        };
        if buffer.flags().contains(gst::BufferFlags::GAP) || segment.is_some_and(skips_audio) {
            samples.fill(0.0);
        }

        let mut baked = Baked::default();
        for timeline in timelines {
            let stream_time =
                |frame: usize| match segment.and_then(|s| s.to_stream_time_full(time_of(frame))) {
                    Some(time) => time.positive().unwrap_or_default(),
                    None => time_of(frame),
                };
            timeline.apply(&mut samples, channels, kept.clone(), stream_time);
            match timeline.target {
                Target::Volume => baked.factors[Gains::VOLUME] = true,
                Target::Mute => baked.factors[Gains::MUTE] = true,
                Target::Channel(own) => std::iter::zip(&mut baked.factors, &self.route)
                    .for_each(|(b, &from)| *b |= from == Some(own)),
            }
        }

        if speed < 0.0 || !self.route.iter().copied().eq((0..channels).map(Some)) {
            let mut frames: Vec<&[f64]> = samples.chunks(channels).collect();
            if speed < 0.0 {
                frames.reverse();
            }
            samples = frames
                .iter()
                .flat_map(|frame| {
                    self.route
                        .iter()
                        .map(|from| from.map_or(0.0, |from| frame[from]))
                })
                .collect();
        }
        let first = time_of(if speed < 0.0 { kept.end } else { kept.start });
        let time = timed.and_then(|(segment, _)| element::running_time(segment, first));
        Ok(Chunk {
            samples,
            rate: f64::from(rate) * speed.abs(),
            stamp: time.map(|time| Stamp {
                pts: pts.nseconds() as i64,
                time,
            }),
            discont: buffer
                .flags()
                .intersects(gst::BufferFlags::DISCONT | gst::BufferFlags::RESYNC),
            baked,
        })
    }
}

impl Timeline {
    fn apply(
        &self,
        samples: &mut [f64],
        channels: usize,
        frames: std::ops::Range<usize>,
        time_of: impl Fn(usize) -> gst::ClockTime,
    ) {
        // A property's value and its gain are each other's opposite for `mute`.
        let convert = |value: f64| match self.target {
            Target::Mute => 1.0 - value,
            _ => value,
        };
        let frames = frames.start as u64..frames.end as u64;
        let values = controlled::values(&self.binding, convert(self.current), frames, |frame| {
            time_of(frame as usize)
        });
        let gains = values.into_iter().map(convert);
        let touched = match self.target {
            Target::Channel(channel) => channel..channel + 1,
            _ => 0..channels,
        };
        for (frame, gain) in samples.chunks_mut(channels).zip(gains) {
            frame[touched.clone()]
                .iter_mut()
                .for_each(|sample| *sample *= gain);
        }
    }
}
