//! A pulse that was cut out of the reference: where it is in a channel, and whether to believe that.

use std::ops::Range;

use super::clutter::AUDIBLE;
use super::pulse::Pulse;
use super::search;
use crate::analysis::history;
use crate::analysis::layout::Layout;
use crate::analysis::window::Window;
use crate::dsp;
use crate::dsp::arrival::{Arrival, Detector, Start, Stretch};
use crate::dsp::fft::Planner;

/// With more separate sounds than this in a window, correlating all of it is as quick.
const MAX_SOUNDS: usize = 12;
/// A pulse of this many blocks can be found although no block stands out.
const LONG_PULSE_BLOCKS: usize = 8;
/// Seconds within which a second pulse as loud as the first is an echo.
const ECHOES: f64 = 0.05;
/// A sound with this share of the loudest block's power (−33 dB) may matter.
const FAINT: f64 = 5e-4;
/// The share of the least visible power that leaves room for the next estimate to differ.
const QUIET: f64 = 0.8;
/// The share of a pulse's level that stands out in any channel that is measured.
const LOUD: f32 = 0.2;
/// Similarities from which two waveforms are the same one, and the very same.
const SAME_SHAPE: f64 = 0.9;
const VERY_SAME: f64 = 0.99;
/// The similarity that a codec leaves.
const SMEARED: f64 = 0.97;
/// Seconds. A pulse with a wider peak blends the direct sound with the first echoes.
const NEEDED_RESOLUTION: f64 = 250e-6;
/// The same, where the waveform shows that there is little to blend.
const NEEDED_FOR_SAME_SHAPE: f64 = 850e-6;
/// Seconds. The wider its peak, the further a little blending moves a pulse.
const MAX_BLEND: f64 = 18e-6;
/// The same two for a pulse that rings alike in both channels, as two speakers of one kind do.
const NEEDED_FOR_TWINS: f64 = 2.5e-3;
const MAX_BLEND_OF_TWINS: f64 = 2e-6;
/// A pulse with larger sidelobes has false paths ahead of the direct sound.
const SMALL_SIDELOBE: f32 = 0.015;
/// Seconds by which a loudspeaker may move the phase against the envelope.
const LEAN: f64 = 120e-6;
/// Seconds. A value that noise moves by more is of no use.
const MAX_UNCERTAINTY: f64 = 40e-6;

pub struct Shape {
    pub pulse: Pulse,
    /// Whether the reference is quiet right after it.
    pub dry: bool,
    detector: Detector,
    /// Frames on each side of a sound that the template needs to slide over it.
    margin: usize,
}

/// What follows a pulse.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Tail {
    None,
    /// By noise.
    #[default]
    Hidden,
    /// Reverberation, ringing, or more of a pulse that is longer than `pulse-length`.
    Present,
}

/// The pulse in one channel.
#[derive(Default)]
pub struct Found {
    pub arrivals: Vec<Arrival>,
    tail: Tail,
    /// The power below which no block was read. `None` if all were, or next time may be.
    pub quiet_below: Option<f32>,
    /// The last position at which a pulse would have been found.
    last: f64,
}

impl Shape {
    pub fn new(pulse: Pulse, dry: bool, layout: &Layout, planner: &mut Planner) -> Self {
        let mut detector = Detector::new(pulse.template.clone(), planner);
        // The other edge of a click is no other pulse, however late it comes.
        detector.set_echo_reach(if pulse.is_edge {
            layout.half_window
        } else {
            layout.half_window.min(layout.frames(ECHOES))
        });
        // The template reaches past the loud part of the pulse, and more so if it took in noise.
        let samples = &pulse.template.samples;
        let is_loud = |sample: &f32| sample.abs() > LOUD * pulse.level;
        let lead = samples.iter().position(is_loud).unwrap_or(0);
        let trail = samples.iter().rev().position(is_loud).unwrap_or(0);
        let margin = (samples.len() * 5 / 8).max(lead.max(trail) + samples.len() / 4) + 4;
        Self {
            margin: if detector.is_spread() { 8 } else { margin },
            pulse,
            dry,
            detector,
        }
    }

    pub fn length(&self) -> usize {
        self.detector.length()
    }

    pub fn period(&self) -> f64 {
        self.detector.period()
    }

    pub fn find(&mut self, window: &Window, channel: usize, planner: &mut Planner) -> Found {
        let Some(powers) = window.powers(channel) else {
            return Found::default();
        };
        let block = window.layout.block as usize;
        let background = history::background(&powers);
        let length = self.length();
        let mut parts = sounds(&powers, background, block, length);
        let visible = search::rise(block as u64) * background;
        let highest = |part: &Range<usize>| f64::from(dsp::highest(&powers[part.clone()]));
        let loudest = parts.iter().map(highest).fold(0.0, f64::max);
        // Whether the whole window would be needed if things were `worse` by this factor.
        let would_need_all = |worse: f64| {
            let may_hide_a_sound = worse.powi(2) * visible > FAINT * loudest;
            self.detector.is_spread()
                || worse * length as f64 >= (LONG_PULSE_BLOCKS * block) as f64
                || worse * parts.len() as f64 > MAX_SOUNDS as f64
                || (may_hide_a_sound && !parts.is_empty())
        };
        let needs_all = would_need_all(1.0);
        let quiet_below = (!would_need_all(2.0)).then_some((QUIET * visible) as f32);
        if needs_all {
            parts.clear();
            parts.push(0..powers.len());
        }
        let frame = |block: usize| (window.blocks.start + block as u64) * window.layout.block;
        let mut stretches = Vec::with_capacity(parts.len());
        for part in parts {
            let frames = self.around(frame(part.start)..frame(part.end));
            let reach = self.pulse.baseline_reach as i64;
            if window.holds(channel, frames.start - reach..frames.end + reach) {
                let mut stretch = window.read_clean(channel, frames, self.pulse.baseline_reach);
                if !needs_all {
                    trim(&mut stretch, self.margin, background);
                }
                stretches.push(stretch);
            } else if highest(&part) > FAINT * loudest {
                return Found::default();
            }
        }
        let mut arrivals =
            (self.detector).arrivals(stretches, background, self.pulse.start as i64, planner);
        // What lies past the end of the audio was made up.
        let last = (window.frames().end + self.pulse.baseline_reach) as f64 - length as f64;
        arrivals.retain(|arrival| arrival.position <= last);
        let tail = arrivals.first().map_or(Tail::Hidden, |first| {
            let start = (first.position as u64 / block as u64).saturating_sub(window.blocks.start);
            let from_start = &powers[(start as usize).min(powers.len())..];
            Tail::after(from_start, length.div_ceil(block) + 1, background)
        });
        Found {
            arrivals,
            tail,
            quiet_below,
            last,
        }
    }

    /// Whether `arrival`, the first in `found`, surely is where the reference's `own` is.
    ///
    /// Nobody knows what the pulse looked like before it was played, and the reference may have a
    /// loudspeaker and a room in it. So the less alike the two are, the more is asked of the pulse.
    pub fn vouches(&self, own: &Found, found: &Found, arrival: &Arrival) -> bool {
        let rate = f64::from(self.pulse.template.rate);
        let resolution = self.detector.resolution();
        let lean = (arrival.position - arrival.centre).abs() / rate;
        let is_sharp = self.detector.is_spread()
            && self.detector.sidelobe() < SMALL_SIDELOBE
            && resolution < NEEDED_RESOLUTION;
        // Where sound follows the pulse there is a room, whose direct sound may be faint. Without
        // one, a little ahead of the pulse is what a codec has smeared.
        let needed = match own.tail.max(found.tail) {
            Tail::None if arrival.similarity >= SMEARED => Start::Different,
            Tail::None | Tail::Hidden => Start::Hidden,
            Tail::Present if self.pulse.is_edge => Start::Hidden,
            Tail::Present => Start::Alike,
        };
        // Crosstalk ahead of a pulse is no part of it.
        let starts_alike = [own, found]
            .iter()
            .all(|found| found.arrivals[0].start >= needed);
        let is_by_cable = self.dry && found.is_dry();
        let is_alike = match arrival.similarity {
            VERY_SAME.. if is_by_cable => true,
            similarity @ SAME_SHAPE.. => {
                let blend = (1.0 - similarity) * resolution;
                match resolution {
                    ..NEEDED_FOR_SAME_SHAPE => is_by_cable || blend < MAX_BLEND,
                    ..NEEDED_FOR_TWINS => blend < MAX_BLEND_OF_TWINS,
                    _ => false,
                }
            }
            _ => self.dry && !self.detector.is_spread() && resolution < NEEDED_RESOLUTION,
        };
        let is_sure = (self.dry && is_sharp) || (starts_alike && is_alike);
        is_sure
            && lean < LEAN
            && arrival.uncertainty < MAX_UNCERTAINTY * rate
            && (!self.pulse.is_edge || has_same_edges(own, found, arrival, rate))
    }

    /// Frames on each side of a sound that are read, with some to spare for a longer pulse.
    pub fn reach(&self) -> u64 {
        (self.margin + self.length() / 4) as u64 + self.pulse.baseline_reach
    }

    fn around(&self, frames: Range<u64>) -> Range<i64> {
        let margin = self.margin as i64;
        frames.start as i64 - margin..frames.end as i64 + margin
    }

    /// Whether `other`, which is in `window`, is this pulse again.
    pub fn resembles(&mut self, other: &Self, window: &Window, planner: &mut Planner) -> bool {
        let length = other.length().max(self.length()) as u64;
        let start = other.pulse.start;
        let frames = start.saturating_sub(length / 2)..start + length * 3 / 2;
        let stretch = window.read_clean(
            window.layout.reference,
            self.around(frames),
            self.pulse.baseline_reach,
        );
        let noise = other.pulse.template.noise;
        self.detector.best_similarity(stretch, noise, planner) >= 0.85
    }

    /// Whether the reference has so many other sounds around the pulse that it must be music.
    pub fn is_in_music(&self, window: &Window) -> bool {
        /// Within this factor in energy, it may be the next pulse.
        const ALIKE: f32 = 1.5;
        const MAX_KNOCKS: usize = 1;
        let Some(powers) = window.powers(window.layout.reference) else {
            return false;
        };
        let block = window.layout.block as usize;
        let own = (self.pulse.peak / block as u64 - window.blocks.start) as usize;
        let near = &powers[own.saturating_sub(1)..(own + 2).min(powers.len())];
        let least = f64::from(AUDIBLE * dsp::highest(near)) / search::rise(block as u64);
        let reach = self.length().div_ceil(block) + 1;
        let elsewhere = [
            &powers[..own.saturating_sub(reach)],
            &powers[(own + reach).min(powers.len())..],
        ];
        if elsewhere
            .iter()
            .all(|part| dsp::highest(part) < AUDIBLE * dsp::highest(near))
        {
            return false;
        }
        let background = history::background(&powers).max(least);
        let sounds = sounds(
            &powers,
            background,
            block,
            window.layout.frames(ECHOES / 2.0) as usize,
        );
        let energy = |sound: &Range<usize>| powers[sound.clone()].iter().sum::<f32>();
        let own = sounds
            .iter()
            .find(|sound| sound.contains(&own))
            .map_or(0.0, energy);
        let is_alike = |sound: &&Range<usize>| (own / ALIKE..own * ALIKE).contains(&energy(sound));
        let pulses = sounds.iter().filter(is_alike).count();
        let others = sounds.len() - pulses;
        // Knocks do not fall into every gap between the pulses. The other drums of a beat do.
        others > MAX_KNOCKS && others + 1 >= pulses && !self.pulse.is_edge
    }

    pub fn is_only_sound(&self, window: &Window) -> bool {
        let Some(powers) = window.powers(window.layout.reference) else {
            return false;
        };
        let block = window.layout.block;
        let loudest = f64::from(dsp::highest(&powers));
        let background = history::background(&powers).max(1e-3 * loudest);
        let own = (self.pulse.peak / block - window.blocks.start) as usize;
        let sounds = sounds(&powers, background, block as usize, self.length());
        matches!(&sounds[..], [only] if only.contains(&own))
    }
}

impl Tail {
    /// After a sound in the first `length` of these blocks.
    fn after(powers: &[f32], length: usize, background: f64) -> Self {
        const BLOCKS: usize = 16;
        /// Of the sound's energy.
        const SHARE: f64 = 0.005;
        /// A room whose direct sound is faint has more than this.
        const ROOM: f64 = 0.05;
        /// How far the background's power may stray over the tail.
        const STRAY: f64 = 0.4;
        let (own, rest) = powers.split_at(length.min(powers.len()));
        let excess = |powers: &[f32]| {
            powers
                .iter()
                .map(|&p| f64::from(p) - background)
                .sum::<f64>()
        };
        let too_much = excess(&rest[..BLOCKS.min(rest.len())]) - SHARE * excess(own);
        let doubt = STRAY * background * BLOCKS as f64;
        if too_much > doubt {
            Self::Present
        } else if doubt > ROOM * excess(own) {
            Self::Hidden
        } else {
            Self::None
        }
    }
}

impl Found {
    /// Whether the channel is quiet right after its first arrival, as far as the noise lets one see.
    pub fn is_dry(&self) -> bool {
        self.tail != Tail::Present
    }
}

/// Cuts `stretch` to `margin` samples around its sound, which often halves its transform.
fn trim(stretch: &mut Stretch, margin: usize, noise: f64) {
    const SIGMAS: f64 = 5.0;
    let least = (SIGMAS * noise.sqrt()) as f32;
    let is_sound = |sample: &f32| sample.abs() > least;
    let samples = &mut stretch.samples;
    if let Some((first, last)) = samples
        .iter()
        .position(is_sound)
        .zip(samples.iter().rposition(is_sound))
    {
        let from = first.saturating_sub(margin);
        samples.truncate(last + 1 + margin);
        samples.drain(..from);
        stretch.start += from as i64;
    }
}

/// Whether a click's other edge follows `arrival` as it does in the reference. If not, `arrival`
/// may be that other edge.
fn has_same_edges(own: &Found, found: &Found, arrival: &Arrival, rate: f64) -> bool {
    let Some([first, rest @ ..]) = Some(&own.arrivals[..]) else {
        return false;
    };
    let other_edge = rest.iter().find(|edge| edge.gain * first.gain < -0.5);
    other_edge.is_none_or(|edge| {
        let expected = arrival.position + edge.position - first.position;
        let is_it = |edge: &Arrival| (edge.position - expected).abs() < LEAN * rate;
        expected > found.last || found.arrivals.iter().any(is_it)
    })
}

/// The runs of blocks that stand out, joined where a pulse of `length` frames could span them.
fn sounds(powers: &[f32], background: f64, block: usize, length: usize) -> Vec<Range<usize>> {
    const GROUP: usize = 32;
    let least = (search::rise(block as u64) * background) as f32;
    let mut runs: Vec<Range<usize>> = Vec::new();
    let loud_groups = (powers.chunks(GROUP).enumerate()).filter(|(_, group)| {
        group
            .iter()
            .fold(false, |any, &power| any | (power > least))
    });
    let blocks = loud_groups.flat_map(|(number, group)| (GROUP * number..).zip(group));
    for (index, _) in blocks.filter(|(_, power)| **power > least) {
        match runs.last_mut() {
            Some(run) if (index - run.end) * block <= 2 * length => run.end = index + 1,
            _ => runs.push(index..index + 1),
        }
    }
    runs
}
