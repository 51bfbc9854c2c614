//! Counts how the packets of the last minute have come.

use crate::group::music::Reception;
use crate::timing::{LocalTime, Span};

const HALF: Span = Span::from_secs(30);

#[derive(Default)]
pub struct Tally {
    /// The half minute before, and the one that runs.
    halves: [Reception; 2],
    since: LocalTime,
    last_number: Option<u16>,
    pub last_packet: Option<LocalTime>,
}

impl Tally {
    /// A packet has left the jitter buffer, `delay` after its time.
    pub fn note(&mut self, number: u16, is_resent: bool, delay: Span, now: LocalTime) {
        if (now - self.since).abs() >= HALF {
            self.halves = [self.halves[1], Reception::default()];
            self.since = now;
        }
        let last = self.last_number.replace(number);
        let lost = last.map_or(0, |last| {
            (number.wrapping_sub(last) as i16).max(1) as u32 - 1
        });
        let half = &mut self.halves[1];
        half.packets = half.packets.saturating_add(1 + lost);
        half.resent += u32::from(is_resent);
        half.lost = half.lost.saturating_add(lost);
        half.delay = half.delay.max(delay);
        self.last_packet = Some(now);
    }

    /// For a speaker that needs each packet `deadline` after its time.
    pub fn reception(&self, deadline: Span) -> Option<Reception> {
        let [before, current] = self.halves;
        let delay = before.delay.max(current.delay);
        self.last_packet.map(|_| Reception {
            packets: before.packets.saturating_add(current.packets),
            resent: before.resent + current.resent,
            lost: before.lost.saturating_add(current.lost),
            delay,
            margin: deadline - delay,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn losses_count_across_the_wrap_and_are_forgotten_after_a_minute() {
        let mut tally = Tally::default();
        let mut note = |number: u16, is_resent: bool, millis: i64, second: f64| {
            let now = LocalTime::from_seconds(second);
            tally.note(number, is_resent, Span::from_millis(millis), now);
            let all = tally.reception(Span::SECOND).unwrap();
            (all.packets, all.resent, all.lost, all.margin.seconds())
        };
        assert_eq!(note(65_534, false, 100, 100.0), (1, 0, 0, 0.9));
        assert_eq!(note(1, true, 500, 101.0), (4, 1, 2, 0.5));
        assert_eq!(note(2, false, 100, 131.0), (5, 1, 2, 0.5));
        assert_eq!(note(3, false, 100, 162.0), (2, 0, 0, 0.9));
    }
}
