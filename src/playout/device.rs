//! What playing needs of a sound card, real or simulated.

use std::ops::RangeInclusive;
use std::{fmt, io};

use gst_audio::{AudioChannelPosition, AudioFormat};

use crate::timing::LocalTime;

pub const MAX_CHANNELS: usize = 8;

#[derive(Clone, Debug)]
pub struct Capabilities {
    pub formats: Vec<AudioFormat>,
    pub rates: Vec<RangeInclusive<u32>>,
    pub channels: Vec<usize>,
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
}

#[derive(Clone, Copy, Debug)]
pub struct Status {
    /// When `delay` held.
    pub time: LocalTime,
    /// Frames written but not yet heard.
    pub delay: i64,
    /// Frames that can be written.
    pub room: usize,
}

/// What can go wrong while a device runs. Making one allocates nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Underrun,
    Suspended,
    /// It takes no more audio, and gives no reason.
    Stalled,
    /// With the `errno`.
    Failed(i32),
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Underrun => write!(f, "cannot be restarted after an underrun"),
            Self::Suspended => write!(f, "does not wake from suspend"),
            Self::Stalled => write!(f, "has stopped taking audio; check its cable or its server"),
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
    /// Sample format, rate and channels are met exactly; the sizes as nearly as can be.
    fn configure(&mut self, wanted: &Format) -> io::Result<Setup>;
    /// The time by which the device's readings are given.
    fn now(&self) -> LocalTime;
    /// Stops and empties the device, and makes it ready for `write` and `start`.
    fn reset(&mut self) -> Result<(), Fault>;
    fn start(&mut self) -> Result<(), Fault>;
    fn status(&mut self) -> Result<Status, Fault>;
    /// Has `fill` make `frames` frames, in one piece or more. There must be room for them.
    fn write(&mut self, frames: usize, fill: &mut dyn FnMut(&mut [u8])) -> Result<(), Fault>;
}
