//! Notices that a writer with a clock has made up for a stall, which would delay it for good.
//!
//! A writer without a clock must lose nothing, and in a burst the two look alike. So nothing counts
//! as a backlog until the writer keeps real time again.

use crate::timing::Span;

/// A writer keeps real time if it gets equally far ahead in two windows in a row.
const WINDOW: Span = Span::from_millis(300);
const EQUALLY: Span = Span::from_millis(10);
const LONGEST_STALL: Span = Span::from_secs(30);

#[derive(Default)]
pub struct Backlog {
    delivered: Span,
    /// The end of the window that runs, and the furthest that the writer was ahead in it.
    window: Option<(Span, Span)>,
    last_peak: Option<Span>,
    /// The least reserve with which it has kept real time.
    usual: Option<Span>,
    /// How long there has been nothing to play since it last did.
    missed: Span,
}

impl Backlog {
    pub fn has_clock(&self) -> bool {
        self.usual.is_some()
    }

    /// The room that the writer needs to make up for what it has missed.
    pub fn room(&self) -> Span {
        self.missed
    }

    /// There was nothing to play for this long.
    pub fn note_break(&mut self, length: Span) {
        if self.has_clock() {
            self.missed = LONGEST_STALL.min(self.missed + length);
        }
    }

    /// If the writer is now seen to keep real time, returns how late this delivery of `length` was.
    fn lateness(&mut self, length: Span, now: Span) -> Option<Span> {
        self.delivered += length;
        let ahead = self.delivered - now;
        let (end, peak) = self.window.get_or_insert((now + WINDOW, ahead));
        *peak = ahead.max(*peak);
        let (end, peak) = (*end, *peak);
        (now >= end).then_some(())?;
        self.window = Some((now + WINDOW, ahead));
        let last = self.last_peak.replace(peak)?;
        ((peak - last).abs() < EQUALLY && peak - ahead < WINDOW).then_some(peak - ahead)
    }

    /// Takes a delivery of `length`, with which the audio at hand lasts for `reserve`. Returns how
    /// much of that is left over from a stall, once for each stall.
    pub fn note(&mut self, length: Span, reserve: Span, now: Span) -> Span {
        let Some(lateness) = self.lateness(length, now) else {
            return Span::ZERO;
        };
        let reserve = reserve + lateness;
        let usual = *self
            .usual
            .insert(self.usual.map_or(reserve, |own| own.min(reserve)));
        (reserve - usual).min(std::mem::take(&mut self.missed))
    }
}
