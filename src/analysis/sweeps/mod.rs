//! Our own sweep, which is known beforehand. So every channel may have a room in it, the reference
//! too, and `pulse-length` need not be set.

mod known;
mod speakers;

use std::ops::Range;

use self::known::KnownSweep;
use super::crosstalk::{Arrivals, Crosstalk};
use super::diagnosis::{Rejection, Rejections};
use super::layout::Layout;
use super::measurement::{Blank, Measurement, Reading};
use super::window::{Audio, Window};
use crate::dsp::arrival::average::{Average, Sign};
use crate::dsp::arrival::transfer::Transfer;
use crate::dsp::arrival::{Arrival, Hearing};
use crate::dsp::fft::Planner;
use crate::dsp::{self, signal};

/// Seconds ahead of a sweep that show whether a fainter path came first.
const LEAD: f64 = 0.12;
/// Seconds after a sweep's start in which its strongest echo is expected.
const ECHOES: f64 = 0.06;
/// Seconds of the reference in which a sweep's start is sought at a time.
const HOP: f64 = 0.16;
/// Seconds after a sweep in which any other sound is taken for its reverberation.
const REVERBERATION: f64 = 1.5;
/// Seconds without the sweep, after which its other forms are sought again.
const LOYALTY: f64 = 10.0;

/// Deviations of the noise that a sweep in the reference must reach. That is searched all the time,
/// and noise passes the usual limit for a path about once an hour.
const SWEEP_SIGMAS: f64 = 7.5;

/// One hop in so many is searched although it seems to hold only noise, since rumble can hide a sweep.
const LOOK_ANYWAY: u64 = 11;

/// The first arrivals of one sweep in one channel.
#[derive(Clone, Default)]
struct Heard {
    arrivals: Vec<Arrival>,
    sign: Option<Sign>,
    /// Whether there is more than one path.
    has_echoes: bool,
    /// Whether a later path is so much stronger that it may be another speaker.
    is_overshadowed: bool,
}

/// A sweep in the reference that waits for the rest of its window.
struct Pending {
    form: usize,
    heard: Heard,
    start: u64,
    due: u64,
}

#[derive(Default)]
pub struct Sweeps {
    planner: Planner,
    /// Made when first needed.
    forms: Vec<KnownSweep>,
    /// The first frame at which a sweep may start that has not been looked for.
    cursor: u64,
    pending: Option<Pending>,
    /// The form of the last sweep, and where its strongest path starts.
    last: Option<(usize, u64)>,
    /// For each channel.
    rooms: Vec<Average>,
    crosstalk: Crosstalk,
}

/// The length of the longest sweep that is looked for.
fn longest(layout: &Layout) -> u64 {
    layout.pulse.max(layout.frames(signal::SWEEP_LENGTH)) + 1
}

/// Frames ahead of a sweep's strongest path that its analysis reads.
fn lookback(layout: &Layout) -> u64 {
    layout.half_window + layout.frames(LEAD + ECHOES)
}

impl Sweeps {
    /// The most frames from a sweep's start to its row.
    pub fn latency(layout: &Layout) -> u64 {
        layout.half_window.max(layout.frames(HOP)) + longest(layout) + layout.frames(ECHOES)
    }

    /// The most frames that are looked back on.
    pub fn longest_memory(layout: &Layout) -> u64 {
        Self::latency(layout) + lookback(layout)
    }

    /// Frames before `now` that are still needed.
    pub fn memory(&self, layout: &Layout, now: u64) -> u64 {
        let next = self
            .pending
            .as_ref()
            .map_or(self.cursor, |pending| pending.start);
        (now + lookback(layout)).saturating_sub(next)
    }

    /// Forgets the sweeps and the rooms.
    pub fn forget(&mut self) {
        let cursor = self
            .pending
            .as_ref()
            .map_or(self.cursor, |pending| pending.start);
        *self = Self::default();
        self.cursor = cursor;
    }

    /// Goes on from frame zero. The rooms are as they were.
    pub fn restart(&mut self) {
        self.cursor = 0;
        self.pending = None;
        self.last = None;
    }

    /// Takes up the pending sweep again, under other settings.
    pub fn reconsider(&mut self, layout: &Layout) {
        if let Some(pending) = &mut self.pending {
            pending.due = due(layout, &self.forms[pending.form], pending.start);
        }
    }

    /// Does not look for sweeps before `frame`.
    pub fn skip_to(&mut self, frame: u64) {
        self.cursor = self.cursor.max(frame);
    }

    /// The frame up to which the last sweep fills the reference.
    pub fn occupied_until(&self, layout: &Layout) -> Option<u64> {
        let (form, start) = self.last?;
        Some(start + self.forms[form].length() + layout.frames(REVERBERATION))
    }

    /// The frame up to which the audio is needed for the next step.
    pub fn due(&self, layout: &Layout) -> u64 {
        match &self.pending {
            Some(pending) => pending.due,
            None => self.cursor + layout.frames(HOP + ECHOES) + longest(layout),
        }
    }

    /// Whether the reference's sound at `frame` is part of a sweep.
    pub fn is_at(&mut self, audio: &Audio, frame: u64) -> bool {
        let layout = audio.layout;
        let starts = frame.saturating_sub(longest(layout) + layout.frames(ECHOES))
            ..frame + layout.frames(ECHOES);
        let heard = self.hear_reference(audio, starts);
        heard.is_some_and(|(form, hearing)| {
            self.forms[form].is_in(&hearing, layout.rate, &mut self.planner)
        })
    }

    pub fn next(&mut self, audio: &Audio, rejections: &mut Rejections) -> Option<Measurement> {
        while audio.reaches(self.due(audio.layout)) {
            if let Some(pending) = self.pending.take() {
                match self.measure(audio, pending) {
                    Ok(measurement) => return Some(measurement),
                    Err(rejection) => rejections.note(rejection),
                }
            } else if self.cursor < audio.history.end() {
                self.search(audio);
            } else {
                break;
            }
        }
        None
    }

    /// The form that fits the reference best, of a sweep that starts within `starts`.
    fn hear_reference(&mut self, audio: &Audio, starts: Range<u64>) -> Option<(usize, Hearing)> {
        let layout = audio.layout;
        let usual = (self.last).filter(|(_, start)| starts.start < start + layout.frames(LOYALTY));
        let from = starts.start as i64 - layout.frames(LEAD) as i64;
        let around = from.max(0) as u64..starts.end + longest(layout) + layout.frames(ECHOES);
        let looks_anyway = (starts.start / layout.frames(HOP) + 1).is_multiple_of(LOOK_ANYWAY);
        if usual.is_none()
            && !looks_anyway
            && !has_lasting_sound(&audio.window(around, starts.start))
        {
            return None;
        }
        if self.forms.is_empty() {
            self.forms = KnownSweep::all(layout, &mut self.planner);
        }
        let hear = |(form, sweep): (usize, &mut KnownSweep)| {
            let to = starts.end + layout.frames(ECHOES) + sweep.length();
            let window = audio.window(from.max(0) as u64..to, starts.start);
            let expected = starts.start.midpoint(starts.end) as i64;
            let frames = from..to as i64;
            let hearing = sweep.hear(
                &window,
                layout.reference,
                frames,
                expected,
                &mut self.planner,
            );
            Some((form, hearing?))
        };
        (self.forms.iter_mut().enumerate())
            .filter(|(form, _)| usual.is_none_or(|(usual, _)| usual == *form))
            .filter_map(hear)
            .max_by(|(_, a), (_, b)| a.top.strength.total_cmp(&b.top.strength))
    }

    /// Looks for a sweep's strongest path in the next hop.
    fn search(&mut self, audio: &Audio) {
        let layout = audio.layout;
        let hop = self.cursor..self.cursor + layout.frames(HOP);
        self.cursor = hop.end;
        let Some((form, hearing)) = self.hear_reference(audio, hop.clone()) else {
            return;
        };
        // Reverberation is louder before its highest peak, and so is most music.
        let lead = hearing
            .top
            .lag
            .saturating_sub(layout.frames(ECHOES) as usize);
        let lead = lead.saturating_sub(layout.frames(ECHOES) as usize)..lead;
        let rises = hearing.top.strength > 1.5 * dsp::highest(&hearing.response.envelope[lead]);
        let is_clear = f64::from(hearing.top.strength) > SWEEP_SIGMAS * hearing.response.deviation;
        let is_ours = rises
            && is_clear
            && (hop.start as i64..hop.end as i64).contains(&hearing.top.position)
            && self.forms[form].is_in(&hearing, layout.rate, &mut self.planner);
        if !is_ours {
            return;
        }
        let top = hearing.top.position as u64;
        let heard = self.remember(audio, layout.reference, hearing);
        let sweep = &self.forms[form];
        let start = (heard.arrivals.first()).map_or(top, |first| first.position.round() as u64);
        self.cursor = (start + layout.half_window).max(top + sweep.length() / 2);
        self.last = Some((form, top));
        self.pending = Some(Pending {
            form,
            heard,
            start,
            due: due(layout, sweep, start),
        });
    }

    /// Adds a hearing to the channel's earlier ones, which may show what it alone does not.
    fn remember(&mut self, audio: &Audio, channel: usize, hearing: Hearing) -> Heard {
        let rate = audio.layout.rate;
        self.rooms
            .resize_with(audio.history.channels(), Average::default);
        let room = &mut self.rooms[channel];
        let transfer = Transfer::around(&hearing.response, &hearing.top, rate, &mut self.planner);
        let fit = room.add(transfer, &mut self.planner);
        let by_cable = hearing.arrivals.iter().any(Arrival::is_only_path);
        let averaged = fit
            .filter(|_| !by_cable)
            .map_or_else(Vec::new, |fit| room.arrivals(&fit, &mut self.planner));
        let origin = hearing.top.position as f64;
        let arrivals = Arrival::surer(hearing.arrivals.clone(), averaged, origin, rate);
        Heard {
            has_echoes: speakers::has_echoes(&hearing, rate),
            is_overshadowed: (arrivals.first())
                .is_some_and(|first| speakers::is_overshadowed(&hearing, first, rate)),
            sign: fit
                .filter(|fit| fit.repeats || !arrivals.is_empty())
                .and_then(|fit| fit.sign()),
            arrivals,
        }
    }

    fn measure(&mut self, audio: &Audio, pending: Pending) -> Result<Measurement, Rejection> {
        let layout = audio.layout;
        let reference = layout.reference;
        let Pending { form, start, .. } = pending;
        let crest = self.forms[form].crest;
        if start + crest < layout.half_window {
            return Err(Rejection::TooEarly);
        }
        let from = start as i64 - (layout.half_window + layout.frames(LEAD)) as i64;
        let window = audio.window(from.max(0) as u64..pending.due, start + crest);
        let frames = from..pending.due as i64;
        let heard: Vec<Heard> = (0..audio.history.channels())
            .map(|channel| {
                if channel == reference {
                    return pending.heard.clone();
                }
                let sweep = &mut self.forms[form];
                sweep
                    .hear(
                        &window,
                        channel,
                        frames.clone(),
                        start as i64,
                        &mut self.planner,
                    )
                    .map_or_else(Heard::default, |hearing| {
                        self.remember(audio, channel, hearing)
                    })
            })
            .collect();
        self.compare(&window, &pending, &heard)
    }

    fn compare(
        &mut self,
        window: &Window,
        pending: &Pending,
        heard: &[Heard],
    ) -> Result<Measurement, Rejection> {
        let Layout {
            rate, reference, ..
        } = *window.layout;
        let sweep = &self.forms[pending.form];
        let all = Arrivals {
            channels: heard.iter().map(|heard| heard.arrivals.clone()).collect(),
            scale: 1.0,
            period: sweep.detector.period(),
            rate,
        };
        // Only a cable proves that the sweep is ours, and not one of nearly its speed that rings ahead.
        let is_proven = all.channels.iter().flatten().any(Arrival::is_only_path);
        let firsts: Vec<_> = (0..heard.len())
            .map(|channel| {
                let first = self.crosstalk.first_of_its_own(&all, channel)?;
                // With one microphone it must be an echo. With two, each may hear the other's speaker.
                let mut others = heard
                    .iter()
                    .enumerate()
                    .filter(|(other, _)| *other != channel);
                let may_be_neighbour = heard[channel].is_overshadowed
                    && first.position == heard[channel].arrivals[0].position
                    && others.any(|(_, other)| other.has_echoes);
                if may_be_neighbour {
                    Err(Blank::OtherSpeaker)
                } else if !is_proven && first.may_be_ringing_of(&heard[channel].arrivals, rate) {
                    Err(Blank::NotFound)
                } else {
                    Ok(first)
                }
            })
            .collect();
        for (channel, first) in firsts.iter().enumerate() {
            self.crosstalk.learn(&all, channel, first.as_ref().ok());
        }
        let start = match firsts[reference] {
            Ok(own) => own.position,
            Err(Blank::Crosstalk) => return Err(Rejection::Crosstalk),
            Err(_) => pending.start as f64,
        };
        let level = |channel, start: f64| window.level(channel, start, sweep.length() as usize);
        let reference_level = level(reference, start);
        if reference_level < window.threshold {
            return Err(Rejection::BelowThreshold(reference_level));
        }
        let read = |channel: usize| {
            let own = firsts[reference].map_err(|blank| match blank {
                Blank::OtherSpeaker => blank,
                _ => Blank::ReferenceUnclear,
            })?;
            let arrival = firsts[channel]?;
            let reading = window.reading(
                &arrival,
                arrival.after(&own, rate),
                level(channel, arrival.position),
            )?;
            let signs = heard[channel].sign.zip(heard[reference].sign);
            Ok(Reading {
                inverted: arrival.gain * own.gain < 0.0,
                sign: signs.map(|(sign, own)| Sign {
                    positive: sign.positive == own.positive,
                    basis: sign.basis + own.basis,
                }),
                ..reading
            })
        };
        Ok(Measurement {
            frame: start.round() as u64 + sweep.crest,
            reference,
            reference_level,
            reference_sign: heard[reference].sign,
            dry: firsts[reference].is_ok_and(|own| own.is_only_path()),
            is_sweep: true,
            readings: window.others().map(read).collect(),
        })
    }
}

/// Whether the reference is louder for a good part of a sweep's length than at some other time.
fn has_lasting_sound(window: &Window) -> bool {
    const PART: f64 = 0.04;
    const LOUDER: f32 = 1.3;
    let layout = window.layout;
    let Some(mut powers) = window.powers(layout.reference) else {
        return false;
    };
    let part = (layout.frames(PART) / layout.block) as usize;
    let median = |powers: &mut [f32]| *powers.select_nth_unstable_by(part / 2, f32::total_cmp).1;
    let medians: Vec<f32> = powers.chunks_exact_mut(part).map(median).collect();
    medians
        .iter()
        .any(|median| dsp::highest(&medians) > LOUDER * median)
}

/// The frame up to which the audio is needed for the sweep that starts at `start`.
fn due(layout: &Layout, sweep: &KnownSweep, start: u64) -> u64 {
    start + layout.half_window + sweep.length() + layout.frames(ECHOES)
}
