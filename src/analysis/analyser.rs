//! The state machine: search for a reference pulse, wait for its window, analyse, search again.
//!
//! Every decision is made on audio up to a frame that follows from the audio alone, so the result
//! does not depend on how it was cut into buffers.

use super::Detection;
use super::config::Layout;
use super::diagnosis::{Diagnosis, Rejection};
use super::history::{Frames, History};
use super::measurement::{Measurement, Window};
use super::pulses::matcher::Matcher;
use super::pulses::peak;
use super::pulses::pulse::Pulse;
use super::pulses::search::{Candidate, Search};

/// Gives `peak-threshold` at a frame.
pub type Threshold<'a> = &'a dyn Fn(u64) -> f32;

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

pub struct Analyser {
    layout: Layout,
    history: History,
    search: Search,
    /// Present in analysis mode.
    pending: Option<Pending>,
    matcher: Matcher,
    rejection: Option<Rejection>,
    /// Frames taken in since the last measurement.
    idle: u64,
}

impl Analyser {
    pub fn new(layout: Layout, channels: usize) -> Self {
        let mut history = History::new(layout.rate, channels);
        history.reserve(layout.history() as usize);
        Self {
            layout,
            history,
            search: Search::default(),
            pending: None,
            matcher: Matcher::default(),
            rejection: None,
            idle: 0,
        }
    }

    /// Goes on with other settings, from the pulse that was being analysed.
    pub fn reconfigure(&mut self, layout: Layout) {
        self.history.reserve(layout.history() as usize);
        let resume = self
            .pending
            .take()
            .map(|pending| pending.candidate.blocks.start);
        let cursor = resume.map_or(self.search.cursor, |start| {
            start.saturating_sub(layout.pulse_blocks())
        });
        self.search = Search::starting_at(cursor);
        if (layout.reference, layout.pulse) != (self.layout.reference, self.layout.pulse) {
            self.matcher = Matcher::default();
        }
        self.layout = layout;
    }

    /// Frames since the start or since [`Self::finish`].
    pub fn position(&self) -> u64 {
        self.history.end()
    }

    /// No measurement to come has its reference peak before this frame.
    pub fn oldest_frame(&self) -> u64 {
        self.history.first_block() * self.layout.block
    }

    pub fn seconds_without_pulse(&self) -> f64 {
        self.idle as f64 / f64::from(self.layout.rate)
    }

    /// The likely reason why there has been no measurement of late.
    pub fn diagnose(&mut self) -> Diagnosis {
        Diagnosis {
            reference: self.layout.reference,
            rejection: self.rejection.take(),
            loudest: self.history.take_loudest(),
            shorter_than_window: self.idle < 2 * self.layout.half_window,
        }
    }

    /// Takes in interleaved frames, and returns the measurements that they complete.
    pub fn push(&mut self, frames: Frames, threshold: Threshold) -> Vec<Measurement> {
        let mut measurements = Vec::new();
        self.history.hold(frames);
        while let scanned @ 1.. = self.history.scan(self.layout.intake()) {
            self.idle += scanned;
            self.run(false, threshold, &mut measurements);
        }
        measurements
    }

    /// Measures what can be with the audio so far, and starts again from frame zero.
    pub fn finish(&mut self, threshold: Threshold) -> Vec<Measurement> {
        let mut measurements = Vec::new();
        self.history.complete_block();
        self.run(true, threshold, &mut measurements);
        self.discard();
        measurements
    }

    /// Drops the audio so far, and starts again from frame zero.
    pub fn discard(&mut self) {
        self.history.clear();
        self.matcher.restart();
        (self.search, self.pending) = (Search::default(), None);
    }

    fn run(&mut self, ended: bool, threshold: Threshold, measurements: &mut Vec<Measurement>) {
        loop {
            let now = self.history.end();
            if let Some(pending) = self.pending.take_if(|pending| ended || pending.due <= now) {
                let threshold = threshold(pending.peak);
                if let Some(measurement) = self.analyse(pending, threshold, ended) {
                    let window_end =
                        measurement.frame + self.layout.half_window.max(self.layout.pulse);
                    self.search.cursor = self.search.cursor.max(window_end / self.layout.block);
                    self.history.take_loudest();
                    (self.rejection, self.idle) = (None, 0);
                    measurements.push(measurement);
                }
            } else if self.pending.is_some() {
                return;
            } else if let Some(candidate) = self.next_candidate(ended, threshold) {
                match self.examine(candidate, threshold) {
                    Ok(pending) => self.pending = Some(pending),
                    Err(rejection) => self.reject(rejection),
                }
            } else {
                return;
            }
        }
    }

    fn next_candidate(&mut self, ended: bool, threshold: Threshold) -> Option<Candidate> {
        let (history, layout) = (&self.history, &self.layout);
        if layout.detection == Detection::Peak && threshold(self.search.cursor * layout.block) > 0.0
        {
            let (candidate, highest) = self.search.next_above(history, layout, ended, threshold);
            if candidate.is_none() && highest > 0.01 {
                self.reject(Rejection::BelowThreshold(highest));
            }
            return candidate;
        }
        self.search.next(history, layout, ended)
    }

    fn reject(&mut self, rejection: Rejection) {
        self.rejection = Some(
            self.rejection
                .map_or(rejection, |other| other.more_telling(rejection)),
        );
    }

    /// Decides whether a candidate is worth waiting for.
    fn examine(&self, candidate: Candidate, threshold: Threshold) -> Result<Pending, Rejection> {
        let layout = &self.layout;
        let frames = candidate.blocks.start * layout.block..candidate.blocks.end * layout.block;
        if !candidate.isolated {
            return Err(Rejection::NotAPulse);
        }
        let earliest = self.oldest_frame() + layout.half_window;
        if frames.end < earliest {
            return Err(Rejection::TooEarly);
        }
        let (peak, level, pulse) = match layout.detection {
            Detection::Peak => {
                let found = peak::largest(&self.history, layout.reference, frames);
                found.map(|(peak, level)| (peak, level, None))
            }
            Detection::Correlation => Pulse::extract(&self.history, layout, &candidate)
                .map(|pulse| (pulse.peak, pulse.level, Some(pulse))),
        }
        .ok_or(Rejection::Unclear)?;
        if level < threshold(peak) {
            return Err(Rejection::BelowThreshold(level));
        }
        if peak < earliest {
            return Err(Rejection::TooEarly);
        }
        // A short window must still hold the whole reference pulse.
        let whole_pulse = (candidate.blocks.end + layout.flank_blocks()) * layout.block;
        let due = layout.window_end(peak).max(whole_pulse);
        Ok(Pending {
            candidate,
            peak,
            level,
            pulse,
            due,
        })
    }

    /// Analyses a complete window. It may turn out to need more audio, and is then pending again.
    fn analyse(&mut self, pending: Pending, threshold: f32, ended: bool) -> Option<Measurement> {
        let layout = &self.layout;
        let start = (pending.peak - layout.half_window).saturating_sub(layout.overhang());
        let end = if ended {
            pending.due + layout.overhang()
        } else {
            pending.due
        };
        let window = Window {
            history: &self.history,
            layout,
            blocks: (start / layout.block).max(self.history.first_block())
                ..(end / layout.block).min(self.history.blocks()),
            threshold,
        };

        let Some(pulse) = &pending.pulse else {
            let searched = peak::searched(&window, pending.peak);
            let (peak, level) = peak::largest(&self.history, layout.reference, searched)?;
            // Of equal crests the first counts, as it does in the other channels.
            if level <= pending.level {
                return Some(peak::measure(&window, peak, level));
            }
            if peak > pending.peak {
                self.pending = Some(Pending {
                    peak,
                    level,
                    due: layout.window_end(peak).max(pending.due),
                    ..pending
                });
            }
            return None;
        };

        let dry = pending.candidate.dry;
        let found = self.matcher.compare(&window, pulse.clone(), dry);
        let latest = pending.peak + layout.half_window + layout.overhang();
        let lacks_a_channel = found
            .as_ref()
            .is_some_and(|f| f.measurement.readings.contains(&None));
        if lacks_a_channel && !ended && pending.due < latest {
            // Its pulse may straddle the end of the window.
            self.pending = Some(Pending {
                due: latest,
                ..pending
            });
            return None;
        }
        let measurement = found.and_then(|found| self.matcher.accept(&window, found, dry));
        if measurement.is_none() {
            self.reject(Rejection::Unclear);
        }
        measurement
    }
}
