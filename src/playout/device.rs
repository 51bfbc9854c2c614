//! What playing needs of a sound card, real or simulated.

use std::ops::RangeInclusive;
use std::{fmt, io};

use gst_audio::{AudioChannelPosition, AudioFormat};

use crate::dsp::pcm;
use crate::timing::{Dating, LocalTime, Span};

/// Of a stream. A device may have more, which stay silent.
pub const MAX_CHANNELS: usize = 8;
/// A rate that holds all that can be heard.
pub const FULL_RATE: u32 = 44_100;

/// The speakers of a device that does not name them, in ALSA's order.
pub fn usual_positions(channels: usize) -> Vec<AudioChannelPosition> {
    use AudioChannelPosition::*;
    match channels {
        3 => vec![FrontLeft, FrontRight, Lfe1],
        7 => vec![
            FrontLeft,
            FrontRight,
            RearLeft,
            RearRight,
            FrontCenter,
            Lfe1,
            RearCenter,
        ],
        _ => [
            FrontLeft,
            FrontRight,
            RearLeft,
            RearRight,
            FrontCenter,
            Lfe1,
            SideLeft,
            SideRight,
        ][..channels.min(MAX_CHANNELS)]
            .to_vec(),
    }
}

/// What a device takes without converting it.
#[derive(Clone, Debug, Default)]
pub struct Capabilities {
    /// Best first.
    pub formats: Vec<AudioFormat>,
    pub rates: Vec<RangeInclusive<u32>>,
    pub channels: Vec<usize>,
}

impl Capabilities {
    /// Of a device that takes whatever can be played.
    pub fn any() -> Self {
        Self {
            formats: pcm::OUTPUT_FORMATS.to_vec(),
            rates: vec![*pcm::RATES.start() as u32..=*pcm::RATES.end() as u32],
            channels: (1..=MAX_CHANNELS).collect(),
        }
    }

    /// The stream's own if it can be had, and otherwise the least that loses nothing of it.
    pub fn nearest(&self, stream: &Format) -> Option<Format> {
        let is_native = self.rates.iter().any(|rates| rates.contains(&stream.rate));
        let enough = if is_native {
            stream.rate
        } else {
            stream.rate.max(FULL_RATE)
        };
        let rates = (self.rates.iter()).map(|rates| enough.clamp(*rates.start(), *rates.end()));
        let rate = rates.min_by_key(|&rate| (rate < enough, rate.abs_diff(enough)))?;
        let channels = (self.channels.iter().copied())
            .min_by_key(|&count| (count < stream.channels, count.abs_diff(stream.channels)))?;
        let keeps_bits = is_native && self.formats.contains(&stream.sample);
        Some(Format {
            sample: if keeps_bits {
                stream.sample
            } else {
                *self.formats.first()?
            },
            channels,
            ..stream.at_rate(rate)
        })
    }
}

/// How a device is asked to run, or does. Sizes are in frames.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Format {
    pub sample: AudioFormat,
    pub rate: u32,
    pub channels: usize,
    pub period: usize,
    pub buffer: usize,
}

impl Format {
    /// With periods of the same length, and as many of them.
    pub fn at_rate(&self, rate: u32) -> Self {
        let period = (self.period as u64 * u64::from(rate) / u64::from(self.rate)).max(1) as usize;
        Self {
            rate,
            period,
            buffer: self.buffer / self.period * period,
            ..*self
        }
    }

    pub fn frame_size(&self) -> usize {
        self.channels
            * match self.sample {
                gst_audio::AUDIO_FORMAT_S16 => 2,
                AudioFormat::S24le => 3,
                _ => 4,
            }
    }
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub format: Format,
    /// Whether samples go straight into the device's own memory.
    pub mmap: bool,
    /// The speaker on each channel, if the device says.
    pub positions: Option<Vec<AudioChannelPosition>>,
    pub backend: &'static str,
    /// How far its delay may be off, because a part of the way is not reported.
    pub blind_spot: Span,
    /// Whether it may stay mute for a while after it has been opened, as HDMI and Bluetooth do.
    pub wakes_slowly: bool,
}

impl Setup {
    /// Of a device that tells nothing more.
    pub fn plain(format: Format, backend: &'static str) -> Self {
        Self {
            format,
            mmap: false,
            positions: None,
            backend,
            blind_spot: Span::ZERO,
            wakes_slowly: false,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Status {
    /// When `delay` held.
    pub time: LocalTime,
    /// Frames written but not yet heard.
    pub delay: i64,
    /// Frames that can be written.
    pub room: usize,
    pub dating: Dating,
}

/// How a device differs from what it agreed to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quirk {
    /// It takes this much audio at a time, which its buffer is too small for.
    Step(Span),
    /// It plays so many frames a second.
    Rate(u32),
}

/// What can go wrong while a device runs. Making one allocates nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Underrun,
    Suspended,
    /// It takes no more audio, and gives no reason.
    Stalled,
    /// Its sound server has restarted or changed its rate, so it must be opened anew.
    Changed,
    /// It must be set up anew to allow for this.
    Quirk(Quirk),
    /// With the `errno`.
    Failed(i32),
}

impl Fault {
    pub const UNCONFIGURED: Self = Self::Failed(libc::EBADFD);
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Underrun => write!(f, "cannot be restarted after an underrun"),
            Self::Suspended => write!(f, "does not wake from suspend"),
            Self::Stalled => write!(f, "has stopped taking audio; check its cable or its server"),
            Self::Changed => write!(f, "has lost its sound server"),
            Self::Quirk(Quirk::Step(step)) => write!(f, "takes {step:.0} of audio at a time"),
            Self::Quirk(Quirk::Rate(rate)) => write!(f, "really runs at {rate} Hz"),
            Self::Failed(libc::ENODEV) => write!(f, "was unplugged"),
            Self::Failed(errno) => {
                write!(f, "failed: {}", std::io::Error::from_raw_os_error(errno))
            }
        }
    }
}

/// Only `capabilities` and `configure` may allocate.
pub trait Device: Send {
    fn capabilities(&self) -> Capabilities;
    /// Sample format and channels are met exactly, and the sizes as nearly as can be. A sound server
    /// may answer with its own rate.
    fn configure(&mut self, wanted: &Format) -> io::Result<Setup>;
    /// The time by which the device's readings are given.
    fn now(&self) -> LocalTime;
    /// Stops and empties the device, and makes it ready for `write` and `start`.
    fn reset(&mut self) -> Result<(), Fault>;
    fn start(&mut self) -> Result<(), Fault>;
    fn status(&mut self) -> Result<Status, Fault>;
    /// Has `fill` make `frames` frames, in one piece or more. There must be room for them.
    fn write(&mut self, frames: usize, fill: &mut dyn FnMut(&mut [u8])) -> Result<(), Fault>;
    /// Counts `frames` of silence as written, if nobody hears this device. Returns whether that is so.
    fn skip(&mut self, _frames: usize) -> bool {
        false
    }
}
