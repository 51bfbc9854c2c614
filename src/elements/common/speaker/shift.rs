//! Has the sink move the audio that it holds, so that a delay set by hand is heard at once.
//!
//! The output's timestamps move with it, and so the music goes on unbroken on them.

use std::sync::Mutex;

use crate::group::messages::Orders;
use crate::timing::Span;

#[derive(Clone, Copy)]
struct Seen {
    trims: u8,
    delay: Span,
}

#[derive(Default)]
struct State {
    seen: Option<Seen>,
    total: Span,
}

#[derive(Default)]
pub struct Shift(Mutex<State>);

impl State {
    fn step(&mut self, orders: &Orders) -> Span {
        let new = Seen {
            trims: orders.trims,
            delay: orders.correction.map_or(Span::ZERO, |own| own.delay),
        };
        // Blinks that the sink holds must stay at their times.
        let old = self.seen.replace(new).filter(|_| !orders.has_blinks());
        let trimmed = old.filter(|old| old.trims != new.trims);
        trimmed.map_or(Span::ZERO, |old| new.delay - old.delay)
    }
}

impl Shift {
    /// How much later than their timestamps the sink plays the buffers.
    pub fn total(&self) -> Span {
        self.0.lock().unwrap().total
    }

    /// Returns the orders and the total that belongs to them. `hand_over` tells the sink of a total,
    /// and returns whether it was taken.
    pub fn follow(
        &self,
        orders: impl FnOnce() -> Option<Orders>,
        hand_over: impl FnOnce(Span) -> bool,
    ) -> (Option<Orders>, Span) {
        let mut state = self.0.lock().unwrap();
        let orders = orders();
        let step = orders.as_ref().map_or(Span::ZERO, |own| state.step(own));
        // It is told again and again, since it may be another sink by now.
        if step != Span::ZERO || state.total != Span::ZERO {
            let total = state.total + step;
            state.total = if hand_over(total) { total } else { Span::ZERO };
        }
        (orders, state.total)
    }

    pub fn reset(&self) {
        *self.0.lock().unwrap() = State::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::calibration::outcome::Correction;
    use crate::group::messages::Walk;

    fn orders(trims: u8, millis: i64) -> Orders {
        Orders {
            trims,
            correction: Some(Correction {
                delay: Span::from_millis(millis),
                uncertainty: Span::ZERO,
                includes_flight: false,
                round_trip: Span::ZERO,
            }),
            ..Orders::default()
        }
    }

    #[test]
    fn only_changes_by_hand_go_to_the_sink_and_none_under_blinks() {
        let shift = Shift::default();
        let total = |orders: Orders| shift.follow(|| Some(orders), |_| true).1.nanos() / 1_000_000;
        assert_eq!(total(orders(7, 100)), 0);
        assert_eq!(total(orders(7, 114)), 0);
        assert_eq!(total(orders(8, 134)), 20);
        assert_eq!(total(orders(10, 104)), -10);
        let walk = Some(Walk {
            call: 0,
            mark: Span::ZERO,
            zero: Default::default(),
            level: 1.0,
        });
        assert_eq!(
            total(Orders {
                walk,
                ..orders(11, 500)
            }),
            -10
        );
        assert_eq!(total(orders(11, 500)), -10);
    }

    #[test]
    fn a_sink_that_does_not_take_it_has_none() {
        let shift = Shift::default();
        shift.follow(|| Some(orders(0, 0)), |_| true);
        shift.follow(|| Some(orders(1, 20)), |_| true);
        shift.follow(|| Some(orders(1, 20)), |_| false);
        assert_eq!(shift.total(), Span::ZERO);
    }
}
