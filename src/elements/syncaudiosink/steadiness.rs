//! Judges from the device thread's reports whether the audio is played without a break.

use crate::playout::Counts;

/// Reviews without the time, or with a jump, from which the audio counts as untimed.
const BLIND_REVIEWS: f64 = 8.0;
/// The most of them that are remembered, and how many a review without one takes away.
const MOST_BLIND_REVIEWS: f64 = 10.0;
const RECOVERY: f64 = 0.25;
/// The share of the underruns so far that is remembered at the next review.
const UNDERRUN_MEMORY: f64 = 0.985;
/// The remembered underruns from which a device counts as running dry, and down to which it still does.
const MANY_UNDERRUNS: f64 = 2.5;
const FEW_UNDERRUNS: f64 = 1.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Steadiness {
    #[default]
    Steady,
    /// The clock or the device's position makes no sense, so the audio is silent or keeps jumping.
    Untimed,
    /// The device keeps running out of audio.
    Underruns,
}

impl Steadiness {
    pub fn name(self) -> &'static str {
        match self {
            Self::Steady => "steady",
            Self::Untimed => "untimed",
            Self::Underruns => "underruns",
        }
    }
}

/// It is shown the counts a few times a second.
#[derive(Default)]
pub struct SteadinessJudge {
    counts: Counts,
    blind_reviews: f64,
    underruns: f64,
    runs_dry: bool,
    pub has_jumped: bool,
}

impl SteadinessJudge {
    /// The audio has been made to jump on purpose.
    pub fn excuse_jumps(&mut self) {
        self.blind_reviews = 0.0;
    }

    /// `is_timed` says whether both the clock and the device's position are known.
    pub fn review(&mut self, counts: Counts, has_audio: bool, is_timed: bool) -> Steadiness {
        let before = std::mem::replace(&mut self.counts, counts);
        self.has_jumped = counts.jumps > before.jumps;
        let is_blind = has_audio && (self.has_jumped || !is_timed);
        let change = if is_blind { 1.0 } else { -RECOVERY };
        self.blind_reviews = (self.blind_reviews + change).clamp(0.0, MOST_BLIND_REVIEWS);
        // One stall of the machine may cause several.
        let has_underrun = counts.underruns > before.underruns;
        self.underruns = self.underruns * UNDERRUN_MEMORY + f64::from(has_underrun);
        self.runs_dry = self.underruns
            > if self.runs_dry {
                FEW_UNDERRUNS
            } else {
                MANY_UNDERRUNS
            };
        match self.blind_reviews {
            _ if self.runs_dry => Steadiness::Underruns,
            BLIND_REVIEWS.. => Steadiness::Untimed,
            _ => Steadiness::Steady,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jumps_are_trouble_even_with_pauses_between_them() {
        let after = |every: u64| {
            let mut judge = SteadinessJudge::default();
            let review = |number: u64| {
                let jumps = number / every;
                judge.review(
                    Counts {
                        jumps,
                        ..Counts::default()
                    },
                    true,
                    true,
                )
            };
            (0..100).map(review).last().unwrap()
        };
        assert_eq!(
            [3, 40].map(after),
            [Steadiness::Untimed, Steadiness::Steady]
        );
    }

    #[test]
    fn one_underrun_is_no_trouble_but_one_a_second_is_until_they_stop() {
        let mut judge = SteadinessJudge::default();
        let mut review = |underruns| {
            judge.review(
                Counts {
                    underruns,
                    ..Counts::default()
                },
                true,
                true,
            )
        };
        assert!((0..200).all(|_| review(1) == Steadiness::Steady));
        let last = (8..20).map(|quarter| review(quarter / 4)).last();
        assert_eq!(last, Some(Steadiness::Underruns));
        assert_eq!((0..200).map(|_| review(4)).last(), Some(Steadiness::Steady));
    }
}
