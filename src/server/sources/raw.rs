//! PCM without a header, as a writer cuts it up.

use std::io::{self, Read};

use anyhow::{Context, Result, bail, ensure};
use gst_audio::{AudioFormat, AudioFormatInfo};

use super::deck::{Block, Deck, Supply};
use super::inlet::Inlet;
use crate::dsp::pcm;
use crate::group::music::USUAL_RATE;

/// What a pipe holds.
const BITE: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SampleFormat {
    pub rate: u32,
    pub sample: AudioFormat,
    pub channels: usize,
}

impl Default for SampleFormat {
    fn default() -> Self {
        Self {
            rate: USUAL_RATE,
            sample: AudioFormat::S16le,
            channels: 2,
        }
    }
}

impl SampleFormat {
    /// From text such as `44100:16:2`.
    pub fn parse(text: &str) -> Result<Self> {
        let parts = Vec::from_iter(text.split(':').map(str::trim));
        let [rate, bits, channels] = parts[..] else {
            bail!("write RATE:BITS:CHANNELS, as in 44100:16:2");
        };
        let is_known = |rate: &u32| i32::try_from(*rate).is_ok_and(|own| pcm::RATES.contains(&own));
        let rate = rate.parse().ok().filter(is_known);
        let sample = match bits {
            "8" => AudioFormat::S8,
            "16" => AudioFormat::S16le,
            "24" => AudioFormat::S2432le,
            "32" => AudioFormat::S32le,
            "f" => AudioFormat::F32le,
            _ => bail!("the bits must be 8, 16, 24, 32, or f for floats"),
        };
        ensure!(
            ["1", "2"].contains(&channels),
            "there must be 1 or 2 channels"
        );
        Ok(Self {
            rate: rate.context("the rate must be from 8000 to 384000")?,
            sample,
            channels: channels.parse()?,
        })
    }

    fn frame_size(&self) -> usize {
        AudioFormatInfo::from_format(self.sample).width() as usize / 8 * self.channels
    }

    /// `bytes` must be whole frames.
    pub fn block(&self, bytes: &[u8], supply: Supply) -> Block {
        let mut samples: Vec<f32> = Vec::new();
        pcm::decode(self.sample, bytes, &mut samples);
        if self.channels == 1 {
            samples = samples.into_iter().flat_map(|own| [own; 2]).collect();
        }
        let info = AudioFormatInfo::from_format(self.sample);
        if info.is_float() {
            let wild = samples.iter_mut().filter(|own| !own.is_finite());
            wild.for_each(|sample| *sample = 0.0);
        }
        Block {
            samples,
            rate: self.rate,
            is_coarse: info.depth() <= 16,
            supply,
            label: None,
        }
    }
}

/// Reads one writer. The next starts with a new one, and so on a whole frame.
pub struct Reader {
    format: SampleFormat,
    bytes: Vec<u8>,
    /// How many at the start of `bytes` are of a frame that is not complete.
    held: usize,
    has_read: bool,
    /// Seconds of nothing but zeros since the last sound.
    pub silence: f64,
}

impl Reader {
    pub fn new(format: SampleFormat) -> Self {
        Self {
            format,
            bytes: vec![0; BITE],
            held: 0,
            has_read: false,
            silence: 0.0,
        }
    }

    /// Delivers what `input` has. Returns whether more may come.
    pub fn read(&mut self, mut input: impl Read, inlet: &Inlet) -> io::Result<bool> {
        let count = match input.read(&mut self.bytes[self.held..]) {
            Err(why)
                if matches!(
                    why.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) =>
            {
                return Ok(true);
            }
            count => count?,
        };
        let end = self.held + count;
        self.held = end % self.format.frame_size();
        let whole = end - self.held;
        if !std::mem::replace(&mut self.has_read, true) {
            inlet.change(Deck::change_writer);
        }
        let block = self.format.block(&self.bytes[..whole], Supply::Writer);
        let is_silent = block.samples.iter().all(|&sample| sample == 0.0);
        self.silence = f64::from(is_silent) * (self.silence + block.seconds());
        inlet.deliver(block);
        self.bytes.copy_within(whole..end, 0);
        Ok(count > 0)
    }

    pub fn read_to_end(mut self, mut input: impl Read, inlet: &Inlet) -> io::Result<()> {
        while self.read(&mut input, inlet)? {}
        Ok(())
    }
}

/// Whether there is something to read within `millis`, or the writer has gone.
pub fn is_readable(input: &impl std::os::fd::AsFd, millis: i64) -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};

    let timeout = Timespec::try_from(crate::timing::Span::from_millis(millis).to_duration()).ok();
    poll(&mut [PollFd::new(input, PollFlags::IN)], timeout.as_ref()) == Ok(1)
}
