//! Finds 24-bit samples in their four bytes.
//!
//! The standards put them in the high three. arecord puts them in the low three under the same
//! header, with the sign, zero or anything else above. Only the samples themselves can tell.

use gst_audio::AudioFormat;

const SHIFT: u32 = 8;

/// Moves samples that lie low to the top, so that all read as 32-bit audio.
pub struct Aligner {
    big_endian: bool,
    lies_low: bool,
    /// Quiet audio fits either way, so the first guess may have to change.
    certain: bool,
}

impl Aligner {
    pub fn new(format: AudioFormat) -> Self {
        Self {
            big_endian: format == AudioFormat::S32be,
            lies_low: false,
            certain: false,
        }
    }

    pub fn align(&mut self, bytes: &mut [u8]) {
        let words = bytes.as_chunks_mut().0;
        if !self.certain {
            let samples: Vec<i32> = words.iter().map(|&word| self.read(word)).collect();
            self.judge(&samples);
        }
        if self.lies_low {
            for word in words {
                *word = self.write(self.read(*word) << SHIFT);
            }
        }
    }

    fn judge(&mut self, samples: &[i32]) {
        let is_extended = |sample: &i32| sample << SHIFT >> SHIFT == *sample;
        let is_unextended = |sample: &i32| sample >> 24 == 0;
        let uses_bottom = samples.iter().any(|sample| sample & 0xff != 0);
        let fits_low = samples.iter().all(is_extended) || samples.iter().all(is_unextended);
        if fits_low {
            self.lies_low |= uses_bottom || !samples.iter().all(is_extended);
            return;
        }
        // Silence, with something in the spare byte.
        if samples.iter().all(|sample| *sample == samples[0]) {
            self.lies_low = true;
            return;
        }
        // If the spare byte is not empty, the wrong reading is the louder one.
        let loudness = |shift: u32| -> u64 {
            let size = |sample: &i32| u64::from((sample << shift).unsigned_abs());
            samples.iter().map(size).sum()
        };
        self.lies_low = uses_bottom && loudness(SHIFT) < loudness(0);
        self.certain = true;
    }

    fn read(&self, word: [u8; 4]) -> i32 {
        if self.big_endian {
            i32::from_be_bytes(word)
        } else {
            i32::from_le_bytes(word)
        }
    }

    fn write(&self, sample: i32) -> [u8; 4] {
        if self.big_endian {
            sample.to_be_bytes()
        } else {
            sample.to_le_bytes()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Silence, then noise that grows to full scale, in blocks of 100 samples.
    fn audio() -> Vec<i32> {
        let sample = |n: i32| (f64::from(n * n).sin() * 2f64.powi(n / 100) * 0.99) as i32;
        (0..2400).map(sample).collect()
    }

    fn aligned(stored: impl Iterator<Item = i32>) -> Vec<i32> {
        let mut bytes: Vec<u8> = stored.flat_map(i32::to_le_bytes).collect();
        let mut aligner = Aligner::new(AudioFormat::S32le);
        bytes.chunks_mut(400).for_each(|block| aligner.align(block));
        let words = bytes.as_chunks().0.iter();
        words.map(|&word| i32::from_le_bytes(word)).collect()
    }

    #[test]
    fn samples_come_out_the_same_wherever_they_lie() {
        let expected: Vec<i32> = audio().iter().map(|sample| sample << 8).collect();
        let ways: [fn(i32) -> i32; 4] = [
            |sample| sample << 8,
            |sample| sample,
            |sample| sample & 0xff_ffff,
            |sample| sample & 0xff_ffff | 0x5a00_0000,
        ];
        for store in ways {
            assert!(aligned(audio().into_iter().map(store)) == expected);
        }
    }

    #[test]
    fn loud_samples_that_use_all_32_bits_are_not_wrapped() {
        let stored: Vec<i32> = audio().iter().map(|sample| sample * 255).collect();
        assert_eq!(aligned(stored.iter().copied())[1600..], stored[1600..]);
    }
}
