//! `detection=correlation`: looks for the reference channel's pulse in every channel.

use std::ops::Range;

use super::pulse::{self, Pulse};
use super::search;
use crate::analysis::history;
use crate::analysis::measurement::{Measurement, Reading, Window};
use crate::dsp::arrival::{Arrival, Detector, Stretch};
use crate::dsp::fft::Planner;

/// With more separate sounds than this in a window, correlating all of it is as quick.
const MAX_SOUNDS: usize = 12;
/// A pulse of this many blocks can be found although no block stands out.
const LONG_PULSE_BLOCKS: usize = 8;
/// The similarity from which two waveforms count as the same one.
const SAME_SHAPE: f64 = 0.9;
/// A copy of another channel's pulse, at its instant and this much weaker (−30 dB), leaked in.
const LEAK: f64 = 0.03;
/// The same (−12 dB), for a channel whose own pulse is or has been that much stronger.
const LEAK_BELOW_USUAL: f64 = 0.25;
/// What is left of a channel's usual size after a pulse without it: it may have been turned down.
const FORGETTING: f64 = 0.85;

/// A reference pulse with its detector.
pub struct Shape {
    pub pulse: Pulse,
    detector: Detector,
}

/// A window's measurement, and what the matcher learns if it is accepted.
pub struct Match {
    pub measurement: Measurement,
    shape: Shape,
    /// The size of each channel's pulse.
    sizes: Vec<Option<f64>>,
}

/// Tells test pulses from other sounds by what came before.
#[derive(Default)]
pub struct Matcher {
    planner: Planner,
    /// The last test pulse.
    known: Option<Shape>,
    /// Frames between the last two.
    interval: Option<u64>,
    /// The last other sound since then. If it comes again, it is the new test pulse.
    stranger: Option<Shape>,
    /// The size that each channel's pulse last had.
    usual: Vec<f64>,
}

impl Matcher {
    /// Forgets when the pulses came, but not what they look like.
    pub fn restart(&mut self) {
        self.interval = None;
    }

    /// Measures `window`. `None` if the pulse is an echo, crosstalk or damaged.
    ///
    /// A pulse that is not `dry` has a room or a resonance in it. Only a channel with the very
    /// same waveform can then be compared with it.
    pub fn compare(&mut self, window: &Window, pulse: Pulse, dry: bool) -> Option<Match> {
        let reference = window.layout.reference;
        let mut detector = Detector::new(pulse.template.clone(), &mut self.planner);
        detector.set_echo_reach(window.layout.half_window.min(window.layout.frames(0.05)));
        let mut shape = Shape { pulse, detector };
        let start = shape.pulse.start as f64;

        let arrivals: Vec<Vec<Arrival>> = (0..window.history.channels())
            .map(|c| shape.find(window, c, &mut self.planner))
            .collect();
        let firsts: Vec<Option<&Arrival>> = (0..arrivals.len())
            .map(|c| self.first_of_its_own(&shape, &arrivals, c))
            .collect();
        // Measuring the reference like any other channel cancels what cutting it out has changed.
        let Some(own) = firsts[reference]
            .filter(|own| (own.position - start).abs() < shape.detector.period() / 4.0)
        else {
            self.usual
                .get_mut(reference)
                .into_iter()
                .for_each(|usual| *usual *= FORGETTING);
            return None;
        };

        let read = |channel: usize| {
            let arrival = firsts[channel].filter(|a| dry || a.similarity >= SAME_SHAPE)?;
            let drift = arrival.position - own.position;
            let from = (arrival.position.round() as u64).max(window.frames().start);
            let to = (from + shape.detector.length() as u64).min(window.frames().end);
            let level = pulse::level(window.history, channel, from..to);
            let inside = drift.abs() <= window.layout.half_window as f64 + 0.5;
            (inside && level >= window.threshold).then_some(Reading {
                drift,
                confidence: arrival.confidence,
                level,
                inverted: arrival.gain < 0.0,
            })
        };
        Some(Match {
            measurement: Measurement {
                frame: shape.pulse.peak,
                reference,
                reference_level: shape.pulse.level,
                readings: (0..arrivals.len())
                    .filter(|&c| c != reference)
                    .map(read)
                    .collect(),
            },
            sizes: firsts
                .iter()
                .map(|first| first.map(|a| shape.size(a)))
                .collect(),
            shape,
        })
    }

    /// The first arrival in `channel` that is not crosstalk.
    fn first_of_its_own<'a>(
        &self,
        shape: &Shape,
        arrivals: &'a [Vec<Arrival>],
        channel: usize,
    ) -> Option<&'a Arrival> {
        let usual = self.usual.get(channel).copied().unwrap_or(0.0);
        let exact = 2e-6 * f64::from(shape.pulse.template.rate);
        for arrival in &arrivals[channel] {
            let own_size = arrivals[channel]
                .iter()
                .map(|other| shape.size(other))
                .fold(usual, f64::max);
            let share = if shape.size(arrival) < LEAK_BELOW_USUAL * own_size {
                LEAK_BELOW_USUAL
            } else {
                LEAK
            };
            let nearest_source = (arrivals.iter().enumerate())
                .filter(|(other, _)| *other != channel)
                .flat_map(|(_, sources)| sources)
                .filter(|source| arrival.gain.abs() < share * source.gain.abs())
                .map(|source| (source.position - arrival.position).abs())
                .fold(f64::INFINITY, f64::min);
            if nearest_source < exact + 5.0 * arrival.uncertainty {
                continue;
            }
            // Leaking through a capacitance changes the shape and shifts it by a quarter cycle.
            let may_be_leak =
                nearest_source < 0.3 * shape.detector.period() && arrival.similarity < 0.97;
            return (!may_be_leak).then_some(arrival);
        }
        None
    }

    /// The measurement, if its reference pulse is a test pulse and not a knock or a click.
    pub fn accept(&mut self, window: &Window, found: Match, dry: bool) -> Option<Measurement> {
        let Match {
            measurement,
            shape,
            sizes,
        } = found;
        let since_known =
            (self.known.as_ref()).and_then(|k| shape.pulse.peak.checked_sub(k.pulse.peak));
        let on_beat = (self.interval.zip(since_known))
            .is_some_and(|(interval, since)| since.abs_diff(interval) < interval / 50);
        let heard_elsewhere = measurement.readings.iter().any(Option::is_some);
        let mut repeats = |earlier: &mut Option<Shape>| {
            (earlier.as_mut()).is_some_and(|e| e.resembles(&shape, window, &mut self.planner))
        };
        let is_test_pulse = on_beat
            || repeats(&mut self.known)
            || repeats(&mut self.stranger)
            || (self.known.is_none()
                && dry
                && (heard_elsewhere || is_only_sound(window, &shape.pulse)));
        if !is_test_pulse {
            self.stranger = Some(shape);
            return None;
        }
        self.usual.resize(sizes.len(), 0.0);
        for (usual, size) in self.usual.iter_mut().zip(sizes) {
            *usual = size.unwrap_or(*usual * FORGETTING);
        }
        (self.known, self.interval, self.stranger) = (Some(shape), since_known, None);
        Some(measurement)
    }
}

impl Shape {
    fn size(&self, arrival: &Arrival) -> f64 {
        arrival.gain.abs() * f64::from(self.pulse.level)
    }

    fn find(&mut self, window: &Window, channel: usize, planner: &mut Planner) -> Vec<Arrival> {
        let Some(powers) = window.powers(channel) else {
            return Vec::new();
        };
        let block = window.layout.block as usize;
        let background = history::background(&powers);
        let length = self.detector.length();
        let mut parts = sounds(&powers, background, block, length);
        if self.detector.is_spread()
            || length >= LONG_PULSE_BLOCKS * block
            || parts.len() > MAX_SOUNDS
        {
            parts.clear();
            parts.push(0..powers.len());
        }
        let stretches = (parts.into_iter())
            .map(|part| {
                let frame =
                    |block: usize| (window.blocks.start + block as u64) * window.layout.block;
                self.read(window, channel, frame(part.start)..frame(part.end))
            })
            .collect();
        let mut arrivals =
            (self.detector).arrivals(stretches, background, self.pulse.start as i64, planner);
        // What lies past the end of the audio was made up.
        let end = window.frames().end as f64 + self.pulse.baseline_reach as f64;
        arrivals.retain(|arrival| arrival.position + length as f64 <= end);
        arrivals
    }

    /// `frames` with room for the template to slide over the sound in them.
    fn read(&self, window: &Window, channel: usize, frames: Range<u64>) -> Stretch {
        let margin = if self.detector.is_spread() {
            8
        } else {
            self.detector.length() as i64 * 5 / 8 + 4
        };
        let wider = frames.start as i64 - margin..frames.end as i64 + margin;
        pulse::read_clean(
            window.history,
            channel,
            wider,
            &window.frames(),
            self.pulse.baseline_reach,
        )
    }

    fn resembles(&mut self, other: &Self, window: &Window, planner: &mut Planner) -> bool {
        let length = other.detector.length().max(self.detector.length()) as u64;
        let frames =
            other.pulse.start.saturating_sub(length / 2)..other.pulse.start + length * 3 / 2;
        let stretch = self.read(window, window.layout.reference, frames);
        let noise = other.pulse.template.noise;
        let arrivals =
            self.detector
                .arrivals(vec![stretch], noise, other.pulse.start as i64, planner);
        arrivals.iter().any(|arrival| arrival.similarity >= 0.85)
    }
}

/// The runs of blocks that stand out, joined where a pulse of `length` frames could span them.
fn sounds(powers: &[f32], background: f64, block: usize, length: usize) -> Vec<Range<usize>> {
    let least = (search::rise(block as u64) * background) as f32;
    let mut runs: Vec<Range<usize>> = Vec::new();
    let any_loud = |group: &[f32]| {
        group
            .iter()
            .fold(false, |any, &power| any | (power > least))
    };
    let loud_groups = powers
        .chunks(16)
        .enumerate()
        .filter(|(_, group)| any_loud(group));
    let blocks = loud_groups.flat_map(|(number, group)| (16 * number..).zip(group));
    for (index, _) in blocks.filter(|(_, power)| **power > least) {
        match runs.last_mut() {
            Some(run) if (index - run.end) * block <= 2 * length => run.end = index + 1,
            _ => runs.push(index..index + 1),
        }
    }
    runs
}

fn is_only_sound(window: &Window, pulse: &Pulse) -> bool {
    let block = window.layout.block as usize;
    window
        .powers(window.layout.reference)
        .is_some_and(|powers| {
            let loudest = f64::from(powers.iter().copied().fold(0.0, f32::max));
            let background = history::background(&powers).max(1e-3 * loudest);
            let own = (pulse.peak / window.layout.block - window.blocks.start) as usize;
        matches!(&sounds(&powers, background, block, pulse.template.samples.len())[..], [only] if only.contains(&own))
        })
}
