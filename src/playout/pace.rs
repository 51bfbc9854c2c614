//! Notices a device that does not take its audio as it agreed to: in far larger steps, or at
//! another rate.

use super::device::{Format, Quirk, Status};
use crate::timing::{Dating, LocalTime, Span};

/// Large steps in a row that show a coarse device. A single one may be a hiccup.
const LARGE_STEPS: u32 = 2;
/// A device that stands still for longer is not coarse but broken.
const LARGEST_STEP: Span = Span::from_millis(500);
/// The rate is measured over windows of this length, and believed when so many in a row agree.
const WINDOW: Span = Span::from_millis(400);
const WINDOWS: usize = 3;
/// A window begins and ends only at a move that is dated as closely as this.
const JUST_MOVED: Span = Span::from_millis(2);
/// The share by which those may differ.
const AGREEMENT: f64 = 0.005;
/// A rate that is off by less than this share is a crystal's error, which the card's tracker follows.
const CRYSTAL: f64 = 0.01;
/// The shares of the agreed rate at which a device can be followed.
const FOLLOWED: std::ops::Range<f64> = 0.2..5.0;

/// How far a device had got at one reading.
#[derive(Clone, Copy)]
struct Reading {
    /// Just before it was asked.
    time: LocalTime,
    /// The frames that had left its buffer, and when that last changed.
    taken: i64,
    moved: LocalTime,
}

#[derive(Default)]
pub struct PaceCheck {
    /// Absent for a device that sizes its buffer by itself.
    last: Option<Reading>,
    large_steps: u32,
    last_position: Option<(LocalTime, i64)>,
    /// The time and the position at which the present window began.
    window: Option<(LocalTime, i64)>,
    /// The frames a second of the latest windows.
    rates: [f64; WINDOWS],
}

impl PaceCheck {
    /// The device starts counting anew.
    pub fn restart(&mut self) {
        self.last = None;
        self.last_position = None;
        self.window = None;
    }

    /// Takes in a `status` that was asked for `during` that time, with `written` frames written.
    pub fn note(
        &mut self,
        format: &Format,
        status: &Status,
        written: u64,
        during: [LocalTime; 2],
    ) -> Option<Quirk> {
        if status.dating == Dating::Unknown {
            return None;
        }
        let [before, after] = during;
        let taken = (written + status.room as u64) as i64 - format.buffer as i64;
        let last = self.last.filter(|_| status.dating != Dating::Exact);
        let moved = last
            .filter(|last| last.taken == taken)
            .map_or(before, |last| last.moved);
        self.last = (status.dating != Dating::Exact).then_some(Reading {
            time: before,
            taken,
            moved,
        });
        let step = last.filter(|last| taken > last.taken).and_then(|last| {
            let frames = taken - last.taken;
            // A device may well take a period at a time.
            let allowed = (3 * format.period / 2).max(format.buffer / 3);
            self.judge_step(format, frames - allowed as i64, after - last.time, frames)
        });
        step.or(self.judge_rate(format, status.time, written as i64 - status.delay))
    }

    /// Takes in that the device has run dry `now`, with `written` frames written.
    pub fn note_underrun(
        &mut self,
        format: &Format,
        written: u64,
        now: LocalTime,
    ) -> Option<Quirk> {
        let last = self.last?;
        let queued = written as i64 - last.taken;
        // It wanted more than it had, and most likely as much as it had been waiting for.
        let wanted = (now - last.moved)
            .frames(format.rate)
            .min(2 * queued)
            .max(queued);
        let beyond = queued - format.buffer as i64 / 3;
        self.judge_step(format, beyond, now - last.time, wanted)
    }

    /// The device took `frames` more than a usual step within `elapsed`. If that was one step, it had this `size`.
    fn judge_step(
        &mut self,
        format: &Format,
        frames: i64,
        elapsed: Span,
        size: i64,
    ) -> Option<Quirk> {
        let is_large = frames > elapsed.frames(format.rate);
        self.large_steps = if is_large {
            self.large_steps.saturating_add(1)
        } else {
            0
        };
        let step = Span::of_frames(size, format.rate);
        (self.large_steps >= LARGE_STEPS && step <= LARGEST_STEP).then_some(Quirk::Step(step))
    }

    fn judge_rate(&mut self, format: &Format, time: LocalTime, position: i64) -> Option<Quirk> {
        // A coarse position is right only as it moves. Readings come thickly while the rate is wrong.
        let (before, last) = self.last_position.replace((time, position))?;
        (position != last && time - before <= JUST_MOVED).then_some(())?;
        let (since, first) = *self.window.get_or_insert((time, position));
        if time - since < WINDOW {
            return None;
        }
        self.window = Some((time, position));
        self.rates.rotate_left(1);
        self.rates[WINDOWS - 1] = (position - first) as f64 / (time - since).seconds();
        let rate = self.rates.iter().sum::<f64>() / WINDOWS as f64;
        let share = rate / f64::from(format.rate);
        let agree = self
            .rates
            .iter()
            .all(|own| (own / rate - 1.0).abs() < AGREEMENT);
        let is_wrong = agree && (share - 1.0).abs() > CRYSTAL && FOLLOWED.contains(&share);
        is_wrong.then(|| Quirk::Rate(rate.round() as u32))
    }
}
