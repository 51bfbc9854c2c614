//! `detection=correlation` and `detection=peak`: chooses between our own sweep and a pulse that is
//! learnt from the reference, and checks that the right pulses were compared.

use super::Detection;
use super::diagnosis::Rejections;
use super::excerpts::Rule;
use super::layout::Layout;
use super::measurement::{Finding, Measurement};
use super::numbering::Numbering;
use super::pulses::Pulses;
use super::sweeps::Sweeps;
use super::unpaired::Unpaired;
use super::window::Audio;

/// Seconds after a short pulse in which no sweep is looked for, since that search costs the most.
const SWEEP_HOLIDAY: f64 = 3.5;
const TICKS_BETWEEN_JUDGEMENTS: u64 = 8;
/// Seconds that a short pulse lasts at most.
const SHORT_PULSE: f64 = 0.02;

#[derive(Default)]
pub struct TestSignal {
    pulses: Pulses,
    sweeps: Sweeps,
    numbering: Numbering,
    unpaired: Unpaired,
    /// No sweep is looked for that starts before this frame.
    no_sweep_until: u64,
    /// The frame of the last measurement.
    last: Option<u64>,
    has_met_sweep: bool,
}

impl TestSignal {
    pub fn starting_at(layout: &Layout, frame: u64) -> Self {
        let mut signal = Self::default();
        signal.pulses.skip_to(layout, frame);
        signal.sweeps.skip_to(frame);
        signal
    }

    pub fn reconfigure(&mut self, old: &Layout, new: &Layout) {
        self.pulses.reconsider(new);
        self.sweeps.reconsider(new);
        self.unpaired = Unpaired::default();
        if (old.reference, old.pulse, old.detection) != (new.reference, new.pulse, new.detection) {
            self.pulses.forget();
            self.sweeps.forget();
            self.numbering = Numbering::default();
        }
    }

    /// Goes on from frame zero.
    pub fn restart(&mut self) {
        self.pulses.restart();
        self.sweeps.restart();
        self.unpaired = Unpaired::default();
        self.no_sweep_until = 0;
        self.last = None;
    }

    pub fn has_met_sweep(&self) -> bool {
        self.has_met_sweep
    }

    /// The frame up to which the audio is needed for the next step, ticks aside.
    pub fn due(&self, layout: &Layout) -> u64 {
        let sweep = (layout.detection == Detection::Correlation).then(|| self.sweeps.due(layout));
        self.pulses.due().min(sweep.unwrap_or(u64::MAX))
    }

    /// Frames before `now` that are still needed. The fewer, the more of them stay in the cache.
    pub fn memory(&self, layout: &Layout, now: u64) -> u64 {
        let for_pulses = self.pulses.memory(layout, now);
        match layout.detection {
            Detection::Correlation => for_pulses.max(self.sweeps.memory(layout, now)),
            _ => for_pulses,
        }
    }

    /// After a measurement: what to keep of each channel, and up to which frame, unless it is all.
    pub fn rules(&self, layout: &Layout) -> Option<(Vec<Rule>, u64)> {
        let until = self
            .no_sweep_until
            .checked_sub(Sweeps::longest_memory(layout))?;
        Some((self.pulses.rules(layout).filter(|_| !layout.lossy)?, until))
    }

    pub fn next(&mut self, audio: &Audio, rejections: &mut Rejections) -> Option<Measurement> {
        let mut measurement = match audio.layout.detection {
            Detection::Correlation => {
                (self.next_sweep(audio, rejections)).or_else(|| self.next_pulse(audio, rejections))
            }
            _ => self.pulses.next(audio, rejections),
        }?;
        self.last = Some(measurement.frame);
        self.unpaired.cover(audio, &measurement);
        self.numbering.check(&mut measurement);
        Some(measurement)
    }

    fn next_sweep(&mut self, audio: &Audio, rejections: &mut Rejections) -> Option<Measurement> {
        let layout = audio.layout;
        loop {
            let measurement = self.sweeps.next(audio, rejections);
            if let Some(end) = self.sweeps.occupied_until(layout) {
                self.pulses.skip_to(layout, end);
                self.has_met_sweep = true;
            }
            // A faint sweep may have been measured as a pulse before it was recognised.
            let frame = measurement.as_ref()?.frame;
            if self
                .last
                .is_none_or(|last| frame > last + layout.half_window / 2)
            {
                return measurement;
            }
        }
    }

    fn next_pulse(&mut self, audio: &Audio, rejections: &mut Rejections) -> Option<Measurement> {
        let layout = audio.layout;
        loop {
            let measurement = self.pulses.next(audio, rejections)?;
            let frame = measurement.frame;
            if frame >= self.no_sweep_until && self.sweeps.is_at(audio, frame) {
                self.pulses.forget();
                continue;
            }
            if self.pulses.length() < layout.frames(SHORT_PULSE) {
                self.no_sweep_until = frame + layout.frames(SWEEP_HOLIDAY);
                self.sweeps.skip_to(self.no_sweep_until);
            }
            return Some(measurement);
        }
    }

    /// Must be called at every tick.
    pub fn find_unpaired(&mut self, audio: &Audio, findings: &mut Vec<Finding>) {
        let layout = audio.layout;
        self.unpaired.listen(audio, audio.history.loudest());
        let now = audio.history.end();
        if !audio.ended && !(now / layout.tick).is_multiple_of(TICKS_BETWEEN_JUDGEMENTS) {
            return;
        }
        let undecided = layout.latency(true) + layout.half_window + layout.overhang();
        // At the end, a pulse whose reference pulse was cut off is not to blame.
        let settled = now.saturating_sub(if audio.ended {
            layout.half_window + layout.overhang()
        } else {
            undecided
        });
        self.unpaired.judge(audio, settled, findings);
    }
}
