//! When a keeper reports: often while anything changes, and seldom in a steady stream, where the
//! coordinator nudges it if there is news.

use super::messages::Profile;
use crate::timing::{LocalTime, Span};

pub const OFTEN: Span = Span::from_millis(100);
const SELDOM: Span = Span::from_millis(500);
/// How long it reports often after any news.
const ALERT: Span = Span::from_secs(2);

pub struct Pacing {
    last_report: LocalTime,
    is_answered: bool,
    alert_until: LocalTime,
    /// As last seen, without the readings that change all the time.
    profile: Profile,
    requests: u32,
    /// Whether the orders are those of a steady stream.
    pub is_steady: bool,
}

impl Default for Pacing {
    fn default() -> Self {
        Self {
            last_report: LocalTime::LONG_AGO,
            is_answered: false,
            alert_until: LocalTime::LONG_AGO,
            profile: Profile::default(),
            requests: 0,
            is_steady: false,
        }
    }
}

impl Pacing {
    pub fn stir(&mut self, now: LocalTime) {
        self.alert_until = now + ALERT;
    }

    pub fn report_at_once(&mut self, now: LocalTime) {
        self.stir(now);
        self.last_report = LocalTime::LONG_AGO;
    }

    /// Takes a change in what the keeper would report for news.
    pub fn watch(&mut self, profile: &Profile, requests: u32, now: LocalTime) {
        let profile = Profile {
            sink: None,
            reception: None,
            ..profile.clone()
        };
        if profile != self.profile || requests != self.requests {
            self.profile = profile;
            self.requests = requests;
            self.stir(now);
        }
    }

    pub fn note_report(&mut self, now: LocalTime) {
        self.last_report = now;
        self.is_answered = false;
    }

    pub fn note_answer(&mut self) {
        self.is_answered = true;
    }

    /// Whether all is as it was, and the coordinator has been heard as lately as can be expected.
    pub fn is_relaxed(&self, now: LocalTime, last_heard: LocalTime) -> bool {
        self.is_steady && now > self.alert_until && now - last_heard < SELDOM + OFTEN
    }

    pub fn next_report(&self) -> LocalTime {
        let may_wait = self.is_steady && self.is_answered && self.last_report > self.alert_until;
        self.last_report + if may_wait { SELDOM } else { OFTEN }
    }
}
