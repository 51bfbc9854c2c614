//! How the samples are stored.

use anyhow::Result;
use gst_audio::AudioFormat;

use super::chunk::Endian;
use super::{damaged, unsupported};

#[derive(Clone, Copy, PartialEq)]
pub enum Number {
    Signed,
    Unsigned,
    Float,
}

/// What a header says, not yet checked.
pub struct Description {
    pub number: Number,
    pub endian: Endian,
    /// The bits of a sample that are in use.
    pub bits: u64,
    pub frame_size: u64,
    pub channels: u64,
    pub rate: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Format {
    pub sample: AudioFormat,
    /// Whether 24 bits lie in four bytes, at one end or the other.
    pub padded: bool,
    pub frame_size: usize,
    pub channels: i32,
    pub rate: i32,
}

impl Description {
    pub fn check(&self) -> Result<Format> {
        let Self {
            bits,
            frame_size,
            channels,
            rate,
            ..
        } = *self;
        if !(1..=u16::MAX.into()).contains(&channels) {
            return Err(damaged(format!("it states {channels} channels")));
        }
        if !(1.0..=i32::MAX.into()).contains(&rate) {
            return Err(damaged("it states an impossible sampling rate"));
        }
        let width = frame_size / channels;
        let padded = self.number == Number::Signed && width == 4 && (17..=24).contains(&bits);
        if width * channels != frame_size || !(padded || width == bits.div_ceil(8)) {
            return Err(damaged(format!(
                "{channels} channels of {bits} bits do not make frames of {frame_size} bytes"
            )));
        }
        Ok(Format {
            sample: self.sample(width)?,
            padded,
            frame_size: frame_size as usize,
            channels: channels as i32,
            rate: rate.round() as i32,
        })
    }

    fn sample(&self, width: u64) -> Result<AudioFormat> {
        use AudioFormat::*;
        let either = |little, big| match self.endian {
            Endian::Little => little,
            Endian::Big => big,
        };
        Ok(match (self.number, width) {
            (Number::Unsigned, 1) => U8,
            (Number::Signed, 1) => S8,
            (Number::Signed, 2) => either(S16le, S16be),
            (Number::Signed, 3) => either(S24le, S24be),
            (Number::Signed, 4) => either(S32le, S32be),
            (Number::Float, 4) => either(F32le, F32be),
            (Number::Float, 8) => either(F64le, F64be),
            (Number::Float, _) => return Err(unsupported(format!("{}-bit floats", self.bits))),
            _ => return Err(unsupported(format!("{}-bit integers", self.bits))),
        })
    }
}
