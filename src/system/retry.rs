//! Trying again for ever: ever more slowly, and without saying the same thing each time.

use crate::system::monotonic;
use crate::timing::{LocalTime, Span};

const FIRST_PAUSE: Span = Span::from_millis(250);
const LONGEST_PAUSE: Span = Span::from_secs(8);
/// An attempt that has lasted this long did work.
const LASTING: Span = Span::from_secs(15);

#[derive(Default)]
pub struct Retry {
    /// In a row.
    pub failures: u32,
    next_attempt: LocalTime,
    last_complaint: Option<String>,
}

impl Retry {
    /// Notes a failure. Gives `complaint` back, unless it is that of the last one.
    pub fn fail(&mut self, complaint: String) -> Option<String> {
        self.fail_at(complaint, monotonic::now())
    }

    fn fail_at(&mut self, complaint: String, now: LocalTime) -> Option<String> {
        if now - self.next_attempt > LASTING && self.failures > 0 {
            self.failures = 0;
            self.last_complaint = None;
        }
        self.next_attempt = now + LONGEST_PAUSE.min(FIRST_PAUSE * (1 << self.failures.min(16)));
        self.failures = self.failures.saturating_add(1);
        let last = self.last_complaint.replace(complaint.clone());
        (last.as_ref() != Some(&complaint)).then_some(complaint)
    }

    /// The time until the next attempt.
    pub fn pause(&self) -> Span {
        (self.next_attempt - monotonic::now()).max(Span::ZERO)
    }

    pub fn wait(&self) {
        std::thread::sleep(self.pause().to_duration());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_limit_and_start_over_after_a_success() {
        let mut retry = Retry::default();
        let mut fail_after = |seconds: i64| {
            let now = retry.next_attempt + Span::from_secs(seconds);
            let is_told = retry.fail_at("gone".into(), now).is_some();
            ((retry.next_attempt - now).seconds(), is_told)
        };
        assert_eq!([fail_after(0), fail_after(0)], [(0.25, true), (0.5, false)]);
        assert_eq!((0..100).map(|_| fail_after(1)).last(), Some((8.0, false)));
        assert_eq!(fail_after(60), (0.25, true));
    }
}
