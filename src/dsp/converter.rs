//! Resamples a stream of interleaved frames by a ratio that is fixed, or nearly so.

use super::sinc::{self, Sinc};

pub struct Converter {
    /// Input frames for each output frame.
    nominal: f64,
    /// The same, at the present speed.
    step: f64,
    /// Without a table for the step, it takes the slow way.
    sinc: Option<Sinc>,
    /// Each channel's input that is still needed, and where in that the next output frame lies.
    inputs: Vec<Vec<f32>>,
    position: f64,
}

impl Converter {
    /// The first output frame is at the first input frame: there is no delay, only a wait.
    pub fn new(channels: usize, step: f64) -> Self {
        Self {
            nominal: step,
            step,
            sinc: Sinc::for_step(step),
            inputs: vec![Vec::new(); channels],
            position: 0.0,
        }
    }

    /// Takes the input this much faster from now on. It must stay near one.
    pub fn set_speed(&mut self, speed: f64) {
        self.step = self.nominal * speed;
    }

    /// Input frames on either side of a position that count for it.
    fn reach(&self) -> f64 {
        sinc::LOOKAHEAD as f64 * self.nominal.ceil() + 1.0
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
        let start = self.position;
        let count = ((end - start) / self.step - 1e-6).ceil().max(0.0) as usize;
        let spent = (start + count as f64 * self.step - self.reach()).max(0.0) as usize;
        let spent = spent.min(self.inputs[0].len());
        let channels = self.inputs.len();
        let mut track = vec![0.0; count];
        let mut frames = vec![0.0; count * channels];
        for (channel, input) in self.inputs.iter_mut().enumerate() {
            match self.sinc {
                _ if self.step == 1.0 && start.fract() == 0.0 => {
                    track.copy_from_slice(&input[start as usize..][..count])
                }
                Some(sinc) => sinc.read(input, start, self.step, &mut track),
                None => Sinc::default().read_filtered(input, start, self.step, &mut track),
            }
            std::iter::zip(frames.chunks_mut(channels), &track)
                .for_each(|(f, &x)| f[channel] = x.into());
            input.drain(..spent);
        }
        self.position = start + count as f64 * self.step - spent as f64;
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
