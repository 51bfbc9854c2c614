//! When the group's music starts. A coordinator that was restarted or has slept takes that over from
//! the keepers.

use std::collections::VecDeque;

use crate::calibration::limits::MAX_DEVICES;
use crate::timing::{GroupTime, Span};

/// For this long after it has chosen a start, a coordinator gives way to an earlier one's.
const ADOPTION: Span = Span::from_secs(10);
/// How long its own is held back for that, once keepers are known to have had another coordinator.
const HANDOVER: Span = Span::from_millis(2500);
/// Keepers that report the same sleep differ by less than this.
const SAME_START: Span = Span::from_millis(500);
const MAX_STRAYS: usize = 4 * MAX_DEVICES;

#[derive(Default)]
pub struct Start {
    time: Option<GroupTime>,
    /// When this coordinator chose one. `None` once it has taken one over.
    chosen_at: Option<GroupTime>,
    /// Senders that were heard calling another coordinator. That may have been a replay.
    strays: VecDeque<u64>,
    has_predecessor: bool,
}

impl Start {
    /// Unless there is one already.
    pub fn choose(&mut self, time: GroupTime, now: GroupTime) {
        if self.time.is_none() {
            self.time = Some(time);
            self.chosen_at = Some(now);
        }
    }

    pub fn move_to(&mut self, time: GroupTime) {
        self.time = Some(time);
    }

    /// Takes a keeper's start from an earlier coordinator, unless it is too late for that.
    pub fn adopt(&mut self, earlier: GroupTime, now: GroupTime) {
        if self.chosen_at.take_if(|at| now - *at < ADOPTION).is_some() {
            self.time = Some(earlier);
        }
    }

    /// Takes the start of a keeper that has played on while this coordinator slept. Keepers cannot go
    /// back in the music, so the one that is furthest ahead decides.
    pub fn catch_up(&mut self, earlier: GroupTime) {
        if self.time.is_some_and(|time| time - earlier > SAME_START) {
            self.time = Some(earlier);
        }
    }

    pub fn note_stray(&mut self, sender: u64) {
        if !self.strays.contains(&sender) {
            self.strays.truncate(MAX_STRAYS - 1);
            self.strays.push_front(sender);
        }
    }

    /// A stray that has sent a fresh message is alive, so it does have an earlier start.
    pub fn note_alive(&mut self, sender: u64) {
        self.has_predecessor |= self.strays.contains(&sender);
    }

    /// `None` while it is open.
    pub fn settled(&self, now: GroupTime) -> Option<GroupTime> {
        let is_held = self.has_predecessor && self.chosen_at.is_some_and(|at| now - at <= HANDOVER);
        self.time.filter(|_| !is_held)
    }
}
