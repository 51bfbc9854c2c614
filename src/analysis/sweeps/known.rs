//! The sweeps that `drifttestsrc` makes, ready to be looked for.

use std::ops::Range;

use crate::analysis::layout::Layout;
use crate::analysis::window::Window;
use crate::dsp::arrival::transfer::Transfer;
use crate::dsp::arrival::{Detector, Hearing, Template};
use crate::dsp::fft::Planner;
use crate::dsp::{baseline, signal, smooth_step};

/// Half the span over which the baseline is taken, in seconds.
const BASELINE_REACH: f64 = 0.0005;
/// Seconds by which the top of the band is moved against the bottom, to see if that fits better.
const SMEARS: [f64; 4] = [-0.006, -0.0012, 0.0012, 0.006];
/// The response must be this much sharper than those, and than the recording itself.
const SHARPER: f64 = 1.02;
const SHARPER_THAN_RECORDED: f64 = 1.5;
/// Seconds within which a second sweep as loud as the first is an echo.
const ECHOES: f64 = 0.1;

pub struct KnownSweep {
    pub detector: Detector,
    /// Frames from the template's start to its first full-size crest.
    pub crest: u64,
    baseline_reach: u64,
    /// Hertz that it covers a second, and in all that the recording holds.
    speed: f64,
    band: f64,
}

impl KnownSweep {
    /// The default sweep, and a longer one of `pulse-length`. At a low rate each comes in two
    /// forms: made at that rate, or made at a higher one and recorded without its top.
    pub fn all(layout: &Layout, planner: &mut Planner) -> Vec<Self> {
        let stated = layout.pulse as f64 / f64::from(layout.rate);
        let mut lengths = vec![signal::SWEEP_LENGTH];
        if stated > signal::SWEEP_LENGTH {
            lengths.push(stated);
        }
        let mut ends = vec![signal::SWEEP_END_HERTZ, signal::sweep_end(layout.rate)];
        ends.dedup();
        let forms = lengths
            .iter()
            .flat_map(|l| ends.iter().map(move |e| (*l, *e)));
        forms
            .map(|(length, end)| Self::new(layout, length, end, planner))
            .collect()
    }

    fn new(layout: &Layout, length: f64, end_hertz: f64, planner: &mut Planner) -> Self {
        let start_hertz = signal::SWEEP_START_HERTZ;
        let mut wave = signal::sweep(layout.rate, start_hertz, end_hertz, length);
        let count = wave.len() as f64;
        for (n, sample) in wave.iter_mut().enumerate() {
            let hertz = start_hertz + (end_hertz - start_hertz) * n as f64 / count;
            *sample *= smooth_step((0.47 - hertz / f64::from(layout.rate)) / 0.05) as f32;
        }
        let crest = signal::first_crest(&wave, 0.9).unwrap_or(0);
        let reach = layout.frames(BASELINE_REACH);
        let silence = vec![0.0; reach as usize];
        let template = Template {
            samples: baseline::remove(&[&silence[..], &wave, &silence].concat(), reach as usize),
            noise: 0.0,
            rate: layout.rate,
        };
        let mut detector = Detector::new(template, planner);
        detector.set_echo_reach(
            layout
                .frames(ECHOES)
                .min(layout.half_window.max(wave.len() as u64 / 2)),
        );
        Self {
            detector,
            crest: crest as u64,
            baseline_reach: reach,
            speed: (end_hertz - start_hertz) / length,
            band: end_hertz.min(0.45 * f64::from(layout.rate)) - start_hertz,
        }
    }

    pub fn length(&self) -> u64 {
        self.detector.length() as u64
    }

    /// Whether `hearing` is of this very sweep. Any sound correlates a little, and a sweep of
    /// nearly the same speed a lot, but only this one gives peaks that no other speed sharpens.
    pub fn is_in(&self, hearing: &Hearing, rate: u32, planner: &mut Planner) -> bool {
        let transfer = Transfer::around(&hearing.response, &hearing.top, rate, planner);
        let mut sharpness = |smear: f64| transfer.sharpness(smear, planner);
        let own = sharpness(0.0);
        own > SHARPER_THAN_RECORDED * sharpness(self.speed.recip())
            && (SMEARS.iter()).all(|smear| own > SHARPER * sharpness(smear / self.band))
    }

    /// Listens to `frames` of a channel, for the sweep that starts nearest to `expected`.
    pub fn hear(
        &mut self,
        window: &Window,
        channel: usize,
        frames: Range<i64>,
        expected: i64,
        planner: &mut Planner,
    ) -> Option<Hearing> {
        window.powers(channel)?;
        let stretch = window.read_clean(channel, frames, self.baseline_reach);
        let mut hearing = self.detector.hear(stretch, expected, planner)?;
        // What lies past the end of the audio was made up.
        let last = (window.frames().end + self.baseline_reach) as f64 - self.length() as f64;
        hearing.arrivals.retain(|arrival| arrival.position <= last);
        (hearing.top.position as f64 <= last).then_some(hearing)
    }
}
