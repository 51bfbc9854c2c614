//! Converts between raw audio formats and floats, with full scale at one.

use gst_audio::AudioFormat;

use super::random::Random;

/// Every format that [`decode`] reads, best first.
pub const FORMATS: [AudioFormat; 14] = {
    use AudioFormat::*;
    [
        F32le, F32be, F64le, F64be, S32le, S32be, S2432le, S2432be, S24le, S24be, S16le, S16be, S8,
        U8,
    ]
};

pub const RATES: std::ops::RangeInclusive<i32> = 8_000..=384_000;
/// The most channels that are analysed or made.
pub const MAX_CHANNELS: usize = 64;

const STEPS_OF_16_BITS: f64 = 32_768.0;
const FROM_I32: f64 = 1.0 / (1u32 << 31) as f64;

/// `f32`, or `f64` where 32-bit integers must stay exact.
pub trait Sample: Copy + Default + Into<f64> {
    fn from_f64(value: f64) -> Self;
}

impl Sample for f32 {
    fn from_f64(value: f64) -> Self {
        value as f32
    }
}

impl Sample for f64 {
    fn from_f64(value: f64) -> Self {
        value
    }
}

/// Appends the samples in `bytes` to `samples`.
///
/// # Panics
/// If `format` is not one of [`FORMATS`], which pad templates rule out.
pub fn decode<T: Sample>(format: AudioFormat, bytes: &[u8], samples: &mut Vec<T>) {
    fn each<T: Sample, const N: usize>(
        bytes: &[u8],
        samples: &mut Vec<T>,
        read: impl Fn([u8; N]) -> f64,
    ) {
        samples.extend(
            bytes
                .as_chunks()
                .0
                .iter()
                .map(|&sample| T::from_f64(read(sample))),
        );
    }
    let int = |bytes: [u8; 4]| f64::from(i32::from_le_bytes(bytes)) * FROM_I32;

    match format {
        AudioFormat::F32le => each(bytes, samples, |b| f32::from_le_bytes(b).into()),
        AudioFormat::F32be => each(bytes, samples, |b| f32::from_be_bytes(b).into()),
        AudioFormat::F64le => each(bytes, samples, f64::from_le_bytes),
        AudioFormat::F64be => each(bytes, samples, f64::from_be_bytes),
        AudioFormat::S32le => each(bytes, samples, int),
        AudioFormat::S32be => each(bytes, samples, |[d, c, b, a]| int([a, b, c, d])),
        AudioFormat::S2432le => each(bytes, samples, |[a, b, c, _]| int([0, a, b, c])),
        AudioFormat::S2432be => each(bytes, samples, |[_, c, b, a]| int([0, a, b, c])),
        AudioFormat::S24le => each(bytes, samples, |[a, b, c]| int([0, a, b, c])),
        AudioFormat::S24be => each(bytes, samples, |[c, b, a]| int([0, a, b, c])),
        AudioFormat::S16le => each(bytes, samples, |[a, b]| int([0, 0, a, b])),
        AudioFormat::S16be => each(bytes, samples, |[b, a]| int([0, 0, a, b])),
        AudioFormat::S8 => each(bytes, samples, |[a]| int([0, 0, 0, a])),
        AudioFormat::U8 => each(bytes, samples, |[a]| int([0, 0, 0, a ^ 0x80])),
        other => unreachable!("{other} is in no pad template"),
    }
}

/// The formats that [`encode`] writes, best first.
pub const OUTPUT_FORMATS: [AudioFormat; 5] = [
    gst_audio::AUDIO_FORMAT_F32,
    gst_audio::AUDIO_FORMAT_S32,
    gst_audio::AUDIO_FORMAT_S2432,
    AudioFormat::S24le,
    gst_audio::AUDIO_FORMAT_S16,
];

/// Like [`encode`], with triangular dither where samples must be rounded to 16 bits. Silence and
/// untouched 16-bit audio need no rounding, and stay as they are.
pub fn encode_dithered(
    format: AudioFormat,
    samples: &mut [f64],
    bytes: &mut [u8],
    random: &mut Random,
) {
    if format == gst_audio::AUDIO_FORMAT_S16 {
        dither(samples, random);
    }
    encode(format, samples, bytes);
}

pub fn fits_16_bits(samples: &[f64]) -> bool {
    let is_whole =
        |sample: &f64| f64::from((sample * STEPS_OF_16_BITS) as i32) == sample * STEPS_OF_16_BITS;
    samples.iter().all(is_whole)
}

fn dither(samples: &mut [f64], random: &mut Random) {
    const SCALE: f64 = 1.0 / (STEPS_OF_16_BITS * 65_536.0);
    if fits_16_bits(samples) {
        return;
    }
    // One random number has the two halves of a triangle for two samples.
    for pair in samples.chunks_mut(2) {
        let halves: [[u16; 2]; 2] = bytemuck::cast(random.bits());
        for (sample, [up, down]) in std::iter::zip(pair, halves) {
            *sample += f64::from(i32::from(up) - i32::from(down)) * SCALE;
        }
    }
}

/// Makes `samples` fit 16 bits, as [`encode_dithered`] does.
pub fn round_to_16_bits(samples: &mut [f64], random: &mut Random) {
    dither(samples, random);
    for sample in samples {
        *sample = f64::from(integer(*sample, 16)) / STEPS_OF_16_BITS;
    }
}

/// Rounded and clipped.
fn integer(sample: f64, bits: u32) -> i32 {
    let limit = (1i64 << (bits - 1)) as f64;
    let scaled = (sample * limit).clamp(-limit, limit - 1.0);
    (scaled + 0.5f64.copysign(scaled)) as i32
}

/// Writes `samples` to `bytes`, rounded and clipped. Allocates nothing.
///
/// # Panics
/// If `format` is neither one of [`OUTPUT_FORMATS`] nor one of RTP's, which pad templates rule out.
pub fn encode<T: Sample>(format: AudioFormat, samples: &[T], bytes: &mut [u8]) {
    fn each<T: Sample, const N: usize>(
        samples: &[T],
        bytes: &mut [u8],
        write: impl Fn(f64) -> [u8; N],
    ) {
        std::iter::zip(bytes.as_chunks_mut().0, samples)
            .for_each(|(slot, &x)| *slot = write(x.into()));
    }

    match format {
        gst_audio::AUDIO_FORMAT_F32 => each(samples, bytes, |x| (x as f32).to_ne_bytes()),
        gst_audio::AUDIO_FORMAT_S32 => each(samples, bytes, |x| integer(x, 32).to_ne_bytes()),
        gst_audio::AUDIO_FORMAT_S2432 => each(samples, bytes, |x| integer(x, 24).to_ne_bytes()),
        AudioFormat::S16le => each(samples, bytes, |x| (integer(x, 16) as i16).to_le_bytes()),
        AudioFormat::S16be => each(samples, bytes, |x| (integer(x, 16) as i16).to_be_bytes()),
        AudioFormat::S24be => each(samples, bytes, |x| {
            let [_, c, b, a] = integer(x, 24).to_be_bytes();
            [c, b, a]
        }),
        AudioFormat::S24le => each(samples, bytes, |x| {
            let [a, b, c, _] = integer(x, 24).to_le_bytes();
            [a, b, c]
        }),
        other => unreachable!("{other} is in no pad template"),
    }
}
