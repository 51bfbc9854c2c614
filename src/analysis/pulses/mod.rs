//! Test pulses of any shape, which is learnt from the reference channel.
//!
//! The state machine: search for a reference pulse, wait for its window, analyse, search again.

mod clutter;
mod matcher;
mod peak;
mod pulse;
mod search;
mod shape;

use self::clutter::Clutter;
use self::matcher::Matcher;
use self::pulse::Pulse;
use self::search::{Candidate, Search};
use super::Detection;
use super::diagnosis::{Rejection, Rejections};
use super::excerpts::Rule;
use super::layout::Layout;
use super::measurement::{Blank, Measurement};
use super::window::{Audio, Window};

/// A reference pulse that waits for the rest of its window.
struct Pending {
    candidate: Candidate,
    peak: u64,
    level: f32,
    /// Absent with `detection=peak`.
    pulse: Option<Pulse>,
    /// The frame up to which the audio is needed.
    due: u64,
}

#[derive(Default)]
pub struct Pulses {
    search: Search,
    /// Present in analysis mode.
    pending: Option<Pending>,
    matcher: Matcher,
    clutter: Clutter,
}

impl Pulses {
    /// Goes on from frame zero. The pulse's shape stays known.
    pub fn restart(&mut self) {
        self.search = Search::default();
        self.pending = None;
        self.matcher.restart();
        self.clutter = Clutter::default();
    }

    /// Forgets the pulse's shape.
    pub fn forget(&mut self) {
        self.matcher.forget();
    }

    /// Searches for the pending pulse again, under other settings.
    pub fn reconsider(&mut self, layout: &Layout) {
        let cursor = self.pending.take().map_or(self.search.cursor, |pending| {
            (pending.candidate.blocks.start).saturating_sub(layout.pulse_blocks())
        });
        self.search = Search::starting_at(cursor);
    }

    /// Measures no pulse before `frame`.
    pub fn skip_to(&mut self, layout: &Layout, frame: u64) {
        self.pending.take_if(|pending| pending.peak < frame);
        self.search.cursor = self.search.cursor.max(frame / layout.block);
    }

    /// The frame up to which the pending pulse needs the audio.
    pub fn due(&self) -> u64 {
        self.pending
            .as_ref()
            .map_or(u64::MAX, |pending| pending.due)
    }

    /// Frames before `now` that are still needed.
    pub fn memory(&self, layout: &Layout, now: u64) -> u64 {
        let next = (self.search.cursor * layout.block).min(now);
        now - next + layout.lookback()
    }

    /// What the next pulse needs of each channel, if it is as clean as the last.
    pub fn rules(&self, layout: &Layout) -> Option<Vec<Rule>> {
        let for_any = self.matcher.reach();
        let for_reference = layout.overhang();
        let rule = |(channel, &threshold): (usize, &f32)| Rule {
            threshold,
            margin: for_any.max(if channel == layout.reference {
                for_reference
            } else {
                0
            }),
        };
        Some(
            self.matcher
                .quiet_below
                .as_ref()?
                .iter()
                .enumerate()
                .map(rule)
                .collect(),
        )
    }

    /// The length in frames of the last pulse.
    pub fn length(&self) -> u64 {
        self.matcher.length()
    }

    pub fn next(&mut self, audio: &Audio, rejections: &mut Rejections) -> Option<Measurement> {
        let layout = audio.layout;
        loop {
            let candidate;
            let outcome = match self.pending.take() {
                Some(pending) if audio.reaches(pending.due) => {
                    candidate = pending.candidate.clone();
                    self.analyse(audio, pending)
                }
                Some(pending) => {
                    self.pending = Some(pending);
                    return None;
                }
                None => {
                    candidate = self.next_candidate(audio, rejections)?;
                    examine(audio, candidate.clone()).map(|pending| {
                        self.pending = Some(pending);
                        None
                    })
                }
            };
            match outcome {
                Ok(Some(measurement)) => {
                    let window_end = measurement.frame + layout.half_window.max(layout.pulse);
                    self.skip_to(layout, window_end);
                    return Some(measurement);
                }
                Ok(None) => {}
                Err(rejection) => {
                    if rejection == Rejection::NotAPulse {
                        self.clutter.note(&candidate, layout);
                    }
                    rejections.note(rejection);
                }
            }
        }
    }

    fn next_candidate(&mut self, audio: &Audio, rejections: &mut Rejections) -> Option<Candidate> {
        let layout = audio.layout;
        if layout.detection == Detection::Peak
            && (audio.threshold)(self.search.cursor * layout.block) > 0.0
        {
            let (candidate, highest) = self.search.next_above(audio);
            if candidate.is_none() && highest > 0.01 {
                rejections.note(Rejection::BelowThreshold(highest));
            }
            return candidate;
        }
        self.search.next(audio)
    }

    /// Analyses a complete window. It may turn out to need more audio, and is then pending again.
    fn analyse(
        &mut self,
        audio: &Audio,
        pending: Pending,
    ) -> Result<Option<Measurement>, Rejection> {
        let layout = audio.layout;
        let start = (pending.peak - layout.half_window).saturating_sub(layout.overhang());
        let end = pending.due + if audio.ended { layout.overhang() } else { 0 };
        let window = audio.window(start..end, pending.peak);
        let Some(pulse) = &pending.pulse else {
            return Ok(self.analyse_peak(&window, pending));
        };

        if self.clutter.surrounds(&pending.candidate, layout) && !self.matcher.is_on_beat(pulse) {
            return Err(Rejection::Unclear);
        }
        let dry = pending.candidate.dry;
        let found = self.matcher.compare(&window, pulse.clone(), dry)?;
        let latest = pending.peak + layout.half_window + layout.overhang();
        let lacks_a_channel = found.measurement.readings.contains(&Err(Blank::NotFound));
        if lacks_a_channel && !audio.ended && pending.due < latest {
            // Its pulse may straddle the end of the window.
            self.pending = Some(Pending {
                due: latest,
                ..pending
            });
            return Ok(None);
        }
        self.matcher.accept(&window, found).map(Some)
    }

    fn analyse_peak(&mut self, window: &Window, pending: Pending) -> Option<Measurement> {
        let layout = window.layout;
        let searched = peak::searched(window, pending.peak);
        let (peak, level) = peak::largest(window.history, layout.reference, searched)?;
        // Of equal crests the first counts, as it does in the other channels.
        if level <= pending.level {
            return Some(peak::measure(window, peak, level));
        }
        if peak > pending.peak {
            self.pending = Some(Pending {
                peak,
                level,
                due: layout.window_end(peak).max(pending.due),
                ..pending
            });
        }
        None
    }
}

/// Decides whether a candidate is worth waiting for.
fn examine(audio: &Audio, candidate: Candidate) -> Result<Pending, Rejection> {
    let Audio {
        history, layout, ..
    } = *audio;
    let frames = candidate.blocks.start * layout.block..candidate.blocks.end * layout.block;
    if !candidate.isolated {
        return Err(Rejection::NotAPulse);
    }
    let earliest = history.first_block() * layout.block + layout.half_window;
    if frames.end < earliest {
        return Err(Rejection::TooEarly);
    }
    let (peak, level, pulse) = match layout.detection {
        Detection::Peak => {
            let found = peak::largest(history, layout.reference, frames);
            found.map(|(peak, level)| (peak, level, None))
        }
        _ => Pulse::extract(audio, &candidate).map(|pulse| (pulse.peak, pulse.level, Some(pulse))),
    }
    .ok_or(Rejection::Unclear)?;
    if level < (audio.threshold)(peak) {
        return Err(Rejection::BelowThreshold(level));
    }
    if peak < earliest {
        return Err(Rejection::TooEarly);
    }
    // A short window must still hold the whole reference pulse.
    let whole_pulse = (candidate.blocks.end + layout.flank_blocks()) * layout.block;
    Ok(Pending {
        due: layout.window_end(peak).max(whole_pulse),
        candidate,
        peak,
        level,
        pulse,
    })
}
