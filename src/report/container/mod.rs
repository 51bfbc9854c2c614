//! Reads uncompressed audio from WAV, Wave64, AIFF, CAF and AU, in a file or a pipe.
//!
//! GStreamer's parsers stop at 2 GiB, trust sizes that a crashed recorder never filled in, and sort
//! channels by speaker position. Here a [`Header`] says where the audio starts, and a [`Payload`]
//! finds where it really ends.

mod aiff;
mod au;
mod caf;
mod chunk;
mod format;
mod input;
mod padding;
mod payload;
#[cfg(test)]
mod tests;
mod wav;

use anyhow::Result;

use self::chunk::{Dialect, Endian};
pub use self::format::Format;
pub use self::input::Input;
pub use self::padding::Aligner;
pub use self::payload::{Ending, Payload};

/// The bytes that tell one kind of file from another.
const SIGNATURE: usize = 16;
/// No format that is read here has a larger frame, so no size is rounded down by more.
const LARGEST_FRAME: u64 = 512;
/// What programs write for a size that they do not know yet: sox in AIFF, GStreamer, sox in WAV,
/// arecord, and most others.
const PLACEHOLDERS: [u64; 5] = [
    0x7f00_0000,
    0x7fff_0000,
    0x7fff_f000,
    0x8000_0000,
    0xffff_ffff,
];
/// From here up, a 64-bit size stands for "unknown".
const ENDLESS: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// RF64 and BW64 too. The big-endian one is called RIFX.
    Wav(Endian),
    Wave64,
    Aiff,
    Caf,
    Au,
}

impl Kind {
    /// The kind of file that starts with `bytes`.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let start = bytes.get(..SIGNATURE)?;
        match (&start[..4], &start[8..12]) {
            (b"RIFF" | b"RF64" | b"BW64", b"WAVE") => Some(Self::Wav(Endian::Little)),
            (b"RIFX", b"WAVE") => Some(Self::Wav(Endian::Big)),
            (b"FORM", b"AIFF" | b"AIFC") => Some(Self::Aiff),
            (b"caff", b"desc") => Some(Self::Caf),
            (b".snd", _) if start[12..15] == [0; 3] => Some(Self::Au),
            _ => (start == wav::WAVE64).then_some(Self::Wave64),
        }
    }

    fn dialect(self) -> Dialect {
        match self {
            Self::Wav(endian) => Dialect::iff(endian),
            Self::Wave64 => Dialect::WAVE64,
            Self::Aiff | Self::Au => Dialect::iff(Endian::Big),
            Self::Caf => Dialect::CAF,
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Coding {
    Plain(Format),
    /// A-law, ADPCM and the like. With this header before it, `wavparse` takes the audio.
    CompressedWav(Vec<u8>),
}

#[derive(Debug)]
pub struct Header {
    kind: Kind,
    pub coding: Coding,
    /// Where the audio starts in the file.
    pub start: u64,
    /// The bytes of audio, as the header has them.
    size: u64,
    /// The bytes that the header leaves for chunks after the audio.
    trailer: u64,
    /// Where the header contradicts itself, for the user.
    pub doubt: Option<String>,
}

impl Header {
    /// `None` if the file is one for GStreamer to decode.
    pub fn read(input: &mut Input) -> Result<Option<Self>> {
        let Some(first) = Self::read_at(input, 0)? else {
            return Ok(None);
        };
        // Into a pipe, libsndfile writes its header twice.
        if first.stated_size().is_none()
            && let Some(second) = Self::read_at(input, first.start)?
        {
            return Ok(Some(second));
        }
        Ok(Some(first))
    }

    fn read_at(input: &mut Input, origin: u64) -> Result<Option<Self>> {
        match Kind::of(&input.peek(origin, SIGNATURE)?) {
            Some(kind @ (Kind::Wav(_) | Kind::Wave64)) => wav::read(input, origin, kind).map(Some),
            Some(Kind::Aiff) => aiff::read(input, origin),
            Some(Kind::Caf) => caf::read(input, origin).map(Some),
            Some(Kind::Au) => au::read(input, origin),
            None => Ok(None),
        }
    }

    /// The bytes of audio, unless the header has only a placeholder for them.
    pub fn stated_size(&self) -> Option<u64> {
        let is_near = |mark: &u64| (mark - LARGEST_FRAME..=*mark).contains(&self.size);
        let is_real = (1..ENDLESS).contains(&self.size) && !PLACEHOLDERS.iter().any(is_near);
        is_real.then_some(self.size)
    }
}

fn damaged(what: impl std::fmt::Display) -> anyhow::Error {
    anyhow::anyhow!("its header is damaged: {what}; copy or export the recording again")
}

fn unsupported(what: impl std::fmt::Display) -> anyhow::Error {
    anyhow::anyhow!("it holds {what}, which cannot be read; convert it to 24-bit WAV")
}
