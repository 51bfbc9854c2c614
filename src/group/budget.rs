//! How a stream's latency is shared out among the server, the network and the speaker.
//!
//! Waking costs more than the work, so everything is done in the largest pieces that fit.

use std::ops::RangeInclusive;

use super::music::Reception;
use crate::timing::Span;

pub const LATENCIES: RangeInclusive<Span> = Span::from_millis(100)..=Span::from_secs(10);
/// Milliseconds that advice is chosen from.
const ADVISED: [i64; 9] = [100, 200, 300, 500, 1000, 2000, 3000, 5000, 10_000];

/// The time from the server to the speakers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Budget(pub Span);

impl Budget {
    fn part(self, hundredths: i64, least: i64, most: i64) -> Span {
        (self.0 * hundredths / 100).clamp(Span::from_millis(least), Span::from_millis(most))
    }

    /// How long before it is sent the server wants audio: the allowance for slow processing upstream.
    pub fn lead(self) -> Span {
        self.part(35, 50, 200)
    }

    /// How much of that lead a source may use up by being late.
    pub fn grace(self) -> Span {
        self.lead() - self.period() - Span::from_millis(15)
    }

    /// What the server makes at a time.
    pub fn period(self) -> Span {
        Span::from_millis(if self.burst() < Span::from_millis(20) {
            10
        } else {
            20
        })
    }

    /// About what the server sends at a time, and what a speaker hands to its sink.
    pub fn burst(self) -> Span {
        self.part(10, 10, 100)
    }

    /// The periods of a burst wait for its last.
    pub fn periods_in_burst(self) -> i64 {
        self.burst().nanos() / self.period().nanos()
    }

    /// The longest that a period waits for that.
    fn wait_for_burst(self) -> Span {
        self.period() * (self.periods_in_burst() - 1)
    }

    /// How long a lost packet is asked for. The speaker needs the rest for itself.
    pub fn patience(self) -> Span {
        self.0 - self.part(75, 0, 400)
    }

    /// The `buffer-time` that a speaker's sink can have.
    pub fn sink_buffer(self) -> Span {
        self.part(35, 30, 200)
    }

    /// Beyond a sink's need: time for the speaker's thread to wake.
    pub fn waking(self) -> Span {
        self.part(5, 5, 20)
    }

    /// The latency to use for speakers that fare like this, with twice the time that they have needed.
    pub fn advise(self, receptions: impl IntoIterator<Item = Reception>) -> Option<Span> {
        let for_one = |reception: Reception| {
            let network = reception.delay - self.wait_for_burst();
            let is_too_short = reception.lost > 0 || reception.margin < Span::ZERO;
            let fits = |other: &Self| {
                other.patience() - other.wait_for_burst() >= network * 2
                    && (!is_too_short || other.0 >= self.0 * 2)
            };
            let mut choices = ADVISED.map(Span::from_millis).map(Self).into_iter();
            choices.find(fits).map_or(*LATENCIES.end(), |own| own.0)
        };
        receptions.into_iter().map(for_one).max()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advice_follows_the_worst_speaker() {
        let budget = Budget(Span::SECOND);
        let reception = |delay: i64, lost: u32| Reception {
            delay: Span::from_millis(delay),
            lost,
            ..Reception::default()
        };
        let advice = |all: &[Reception]| budget.advise(all.to_vec()).map(Span::seconds);
        assert_eq!(advice(&[]), None);
        assert_eq!(advice(&[reception(85, 0)]), Some(0.1));
        assert_eq!(advice(&[reception(85, 0), reception(300, 0)]), Some(1.0));
        assert_eq!(advice(&[reception(85, 3)]), Some(2.0));
    }

    #[test]
    fn a_burst_leaves_time_to_ask_for_it_again() {
        for budget in (100..=10_000).map(Span::from_millis).map(Budget) {
            assert!(budget.patience() >= budget.wait_for_burst() + budget.burst());
        }
    }
}
