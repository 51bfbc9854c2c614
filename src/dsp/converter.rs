//! Resamples a stream of interleaved frames by a fixed ratio.

use super::sinc::{self, Sinc};

pub struct Converter {
    /// Input frames for each output frame.
    step: f64,
    /// Each channel's input, from frame `dropped` on.
    inputs: Vec<Vec<f32>>,
    dropped: u64,
    produced: u64,
}

impl Converter {
    /// The first output frame is at the first input frame: there is no delay, only a wait.
    pub fn new(channels: usize, step: f64) -> Self {
        Self {
            step,
            inputs: vec![Vec::new(); channels],
            dropped: 0,
            produced: 0,
        }
    }

    /// Input frames on either side of a position that count for it.
    fn reach(&self) -> f64 {
        sinc::LOOKAHEAD as f64 * self.step.max(1.0) + 1.0
    }

    pub fn convert(&mut self, frames: &[f64]) -> Vec<f64> {
        let channels = self.inputs.len();
        for (channel, input) in self.inputs.iter_mut().enumerate() {
            input.extend(
                frames
                    .iter()
                    .skip(channel)
                    .step_by(channels)
                    .map(|&x| x as f32),
            );
        }
        self.produce(self.inputs[0].len() as f64 - self.reach())
    }

    /// The frames that were waiting for more input.
    pub fn finish(mut self) -> Vec<f64> {
        self.produce(self.inputs[0].len() as f64)
    }

    fn produce(&mut self, end: f64) -> Vec<f64> {
        let start = self.produced as f64 * self.step - self.dropped as f64;
        let count = ((end - start) / self.step - 1e-6).ceil().max(0.0) as usize;
        let spent = (start + count as f64 * self.step - self.reach()).max(0.0) as usize;
        let spent = spent.min(self.inputs[0].len());
        let channels = self.inputs.len();
        let mut track = vec![0.0; count];
        let mut frames = vec![0.0; count * channels];
        for (channel, input) in self.inputs.iter_mut().enumerate() {
            Sinc::default().read_filtered(input, start, self.step, &mut track);
            std::iter::zip(frames.chunks_mut(channels), &track)
                .for_each(|(f, &x)| f[channel] = x.into());
            input.drain(..spent);
        }
        self.dropped += spent as u64;
        self.produced += count as u64;
        frames
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tone_keeps_its_phase_and_one_past_the_new_limit_is_removed() {
        for (step, radians, gain) in [
            (0.5, 1.0, 1.0),
            (0.91875, 2.0, 1.0),
            (2.0, 1.0, 1.0),
            (3.0, 2.0, 0.0),
        ] {
            let tone: Vec<f64> = (0..3000).map(|n| (f64::from(n) * radians).sin()).collect();
            let mut converter = Converter::new(1, step);
            let mut output: Vec<f64> = tone
                .chunks(77)
                .flat_map(|part| converter.convert(part))
                .collect();
            output.extend(converter.finish());
            assert_eq!(output.len(), (3000.0 / step).ceil() as usize);
            for (n, sample) in output.iter().enumerate().take(output.len() - 100).skip(100) {
                assert!(
                    (sample - gain * (n as f64 * step * radians).sin()).abs() < 1e-5,
                    "{step}"
                );
            }
        }
    }
}
