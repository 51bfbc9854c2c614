//! Notices test pulses that no measurement took in, as when the reference fails to play.
//!
//! It goes by loudness and rhythm alone, which costs next to nothing. A sound counts if it is
//! about as loud as the channel's measured pulses, and keeps a rhythm with the sounds before it.

use std::collections::VecDeque;
use std::ops::Range;

use super::measurement::{Finding, Measurement};
use super::window::Audio;

/// A sound has this many times the power of what went before.
const RISE: f32 = 4.0;
/// Pulses differ by up to this factor in power, by where they fall among the blocks.
const SAME_POWER: f32 = 3.0;
/// Seconds by which the distances of three pulses may differ.
const RHYTHM: f64 = 0.012;
/// The most sounds that wait for a channel's first measured pulse.
const MAX_WAITING: usize = 4096;

#[derive(Clone, Copy)]
struct Sound {
    frame: u64,
    power: f32,
    in_window: bool,
}

#[derive(Default)]
struct Channel {
    /// The highest block power in each of the last three ticks, the latest first.
    recent: [f32; 3],
    /// Sounds that have not been judged.
    waiting: VecDeque<Sound>,
    /// Where its measured pulses were, as far as their sounds have not been judged.
    measured: VecDeque<u64>,
    /// The power of its measured pulses.
    usual: Option<f32>,
    /// The last two sounds of that power, the later one first.
    beats: [Option<Sound>; 2],
    /// How many sounds of that power have come since the last that was proven a pulse.
    unproven: usize,
    /// The distance of the last two pulses.
    interval: Option<u64>,
}

#[derive(Default)]
pub struct Unpaired {
    channels: Vec<Channel>,
    /// The windows of the last measurements.
    windows: VecDeque<Range<u64>>,
    /// The sounds before this frame have been compared with all windows.
    judged: u64,
}

impl Unpaired {
    /// Takes in each channel's highest block power in the tick that has just ended.
    pub fn listen(&mut self, audio: &Audio, loudest: &[f32]) {
        self.channels.resize_with(loudest.len(), Channel::default);
        for (number, (channel, &power)) in self.channels.iter_mut().zip(loudest).enumerate() {
            let [last, earlier, earliest] = channel.recent;
            channel.recent = [power, last, earlier];
            let is_top = last > RISE * earlier.min(earliest) && last >= power && last > earlier;
            if is_top && number != audio.layout.reference {
                channel.note(audio, number, last);
            }
        }
    }

    pub fn cover(&mut self, audio: &Audio, measurement: &Measurement) {
        let reach = audio.layout.half_window + audio.layout.overhang();
        let frame = measurement.frame;
        self.windows
            .push_back(frame.saturating_sub(reach)..frame + reach);
        self.channels
            .resize_with(audio.history.channels(), Channel::default);
        for (channel, reading) in measurement.channels() {
            if let Ok(reading) = reading {
                let own = (frame as f64 + reading.drift) as u64;
                self.channels[channel].measured.push_back(own);
            }
        }
    }

    /// Judges the sounds before `settled`, which no later measurement can take in.
    pub fn judge(&mut self, audio: &Audio, settled: u64, findings: &mut Vec<Finding>) {
        let layout = audio.layout;
        let near = 2 * layout.tick + layout.overhang();
        for (number, channel) in self.channels.iter_mut().enumerate() {
            let is_due = |sound: &&Sound| sound.frame < settled;
            if channel.waiting.front().filter(is_due).is_none() {
                continue;
            }
            for sound in channel.waiting.iter_mut().rev() {
                if sound.frame < self.judged && channel.usual.is_none() {
                    break;
                }
                sound.in_window |= self.windows.iter().any(|w| w.contains(&sound.frame));
                if (channel.measured.iter()).any(|own| own.abs_diff(sound.frame) <= near) {
                    channel.usual = Some(sound.power);
                }
            }
            while let Some(usual) = channel.usual
                && let Some(&sound) = channel.waiting.front().filter(is_due)
            {
                channel.waiting.pop_front();
                if (usual / SAME_POWER..usual * SAME_POWER).contains(&sound.power) {
                    let pulses = channel.beat(sound, layout.frames(RHYTHM));
                    // A reference pulse at the very start has no window, and is not to blame.
                    let unpaired =
                        pulses.filter(|p| !p.in_window && p.frame > 2 * layout.half_window + near);
                    findings.extend(unpaired.map(|pulse| Finding::Unpaired {
                        frame: pulse.frame,
                        channel: number,
                    }));
                }
            }
        }
        self.judged = settled;
        while self.windows.front().is_some_and(|w| w.end < settled) {
            self.windows.pop_front();
        }
        for channel in &mut self.channels {
            while (channel.measured.front()).is_some_and(|own| own + near < settled) {
                channel.measured.pop_front();
            }
        }
    }
}

impl Channel {
    /// Notes a sound whose loudest block has `power`, and lies in the tick before the last.
    fn note(&mut self, audio: &Audio, number: usize, power: f32) {
        let layout = audio.layout;
        let end = audio.history.end();
        let from = end.saturating_sub(3 * layout.tick) / layout.block;
        let blocks = from.max(audio.history.first_block())..audio.history.blocks();
        let powers = audio.history.powers(number, blocks.clone());
        let rise = powers.iter().position(|&own| own >= 0.4 * power);
        let frame = (blocks.start + rise.unwrap_or(0) as u64) * layout.block;
        if self.waiting.len() == MAX_WAITING {
            self.waiting.pop_front();
        }
        self.waiting.push_back(Sound {
            frame,
            power,
            in_window: false,
        });
    }

    /// Takes in a sound of the usual power, and returns the sounds that this proves to be pulses.
    fn beat(&mut self, sound: Sound, tolerance: u64) -> impl Iterator<Item = Sound> + use<> {
        let [last, earlier] = self.beats;
        let distance = last.map(|last| sound.frame.abs_diff(last.frame));
        let before = last
            .zip(earlier)
            .map(|(last, earlier)| last.frame.abs_diff(earlier.frame));
        let fits = |other: Option<u64>| {
            distance
                .zip(other)
                .is_some_and(|(a, b)| a.abs_diff(b) <= tolerance)
        };
        let in_rhythm = if fits(before) {
            3
        } else if fits(self.interval) {
            2
        } else {
            0
        };
        let news = in_rhythm.min(self.unproven + 1);
        if in_rhythm > 0 {
            self.interval = distance;
            self.unproven = 0;
        } else {
            self.unproven += 1;
        }
        self.beats = [Some(sound), last];
        [earlier, last, Some(sound)]
            .into_iter()
            .skip(3 - news)
            .flatten()
    }
}
