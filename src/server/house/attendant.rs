//! The thread that tells the house what has happened, and the user what to know of it.

use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::time::SystemTime;

use once_cell::sync::Lazy;

use super::running::House;
use crate::elements::common::element::debug_category;
use crate::group::coordinator;
use crate::group::music::Subscription;
use crate::node::events::Event;
use crate::server::control::Fact;
use crate::server::control::health::Health;
use crate::server::sources::News;
use crate::system::monotonic;
use crate::timing::{LocalTime, Span};

static CAT: Lazy<gst::DebugCategory> =
    Lazy::new(|| debug_category("lighthouseserve", "The server of a house"));

const REVIEW: Span = Span::from_secs(2);

pub enum Input {
    Node(Event),
    Source(News),
}

/// What the user is told.
pub enum Report {
    Group(coordinator::Event),
    /// This speaker gets the music now.
    Served {
        name: String,
        address: SocketAddr,
    },
    Playing(String),
    Trouble(String),
    /// The server is to stop.
    End,
}

pub struct Attendant {
    house: Arc<House>,
    reports: mpsc::Sender<Report>,
    /// Whether the server outlasts its playlist.
    stays: bool,
    has_welcomed: bool,
    /// When the playlist, or an announcement after it, was last being sent.
    finished_at: Option<LocalTime>,
    late_frames: u64,
    late_reviews: u32,
}

fn calendar_time() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |own| own.as_secs())
}

impl Attendant {
    pub fn new(house: Arc<House>, reports: mpsc::Sender<Report>, stays: bool) -> Self {
        Self {
            house,
            reports,
            stays,
            has_welcomed: false,
            finished_at: None,
            late_frames: 0,
            late_reviews: 0,
        }
    }

    pub fn run(mut self, inputs: &mpsc::Receiver<Input>) {
        let mut next_review = monotonic::now();
        loop {
            let end = self.end();
            let now = monotonic::now();
            if end.is_some_and(|end| now >= end) {
                return self.tell(Report::End);
            }
            if now >= next_review {
                next_review = now + REVIEW;
                self.review();
            }
            let patience = end.map_or(next_review, |end| end.min(next_review)) - now;
            match inputs.recv_timeout(patience.to_duration()) {
                Ok(Input::Node(Event::Coordinator(event))) => self.follow(event),
                Ok(Input::Node(Event::Trouble(trouble))) => self.complain(trouble),
                Ok(Input::Source(News::Fact(fact))) => self.learn([fact]),
                Ok(Input::Source(News::Playing(text))) => self.tell(Report::Playing(text)),
                Ok(Input::Source(News::Trouble(text))) => self.complain(text),
                Ok(Input::Node(Event::Keeper(_))) | Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn tell(&self, report: Report) {
        // It fails only while the server stops.
        let _ = self.reports.send(report);
    }

    fn complain(&self, why: impl std::fmt::Display) {
        self.tell(Report::Trouble(format!("{why:#}")));
    }

    fn learn(&self, facts: impl IntoIterator<Item = Fact>) {
        self.house
            .learn(facts)
            .unwrap_or_else(|why| self.complain(why));
    }

    /// When the last speaker will have played the last of the only source.
    fn end(&mut self) -> Option<LocalTime> {
        let transmitter = &self.house.transmitter;
        let is_over =
            matches!(&self.house.model().sources[..], [_, only] if only.progress.has_ended);
        if self.stays || !is_over {
            self.finished_at = None;
            return None;
        }
        if self.finished_at.is_none() || transmitter.is_announcing() {
            transmitter.finish();
            self.finished_at = Some(monotonic::now());
        }
        Some(
            self.finished_at?
                + transmitter.format.delay()
                + self.house.coordinator().longest_correction(),
        )
    }

    fn arrival(&self, name: &str, address: std::net::IpAddr) -> Option<Fact> {
        let coordinator = self.house.coordinator();
        let profile = coordinator.profile(name).filter(|own| own.speaker)?;
        Some(Fact::Joined {
            speaker: name.to_owned(),
            address: address.to_canonical(),
            channel: profile.channel,
            time: calendar_time(),
        })
    }

    fn follow(&mut self, event: coordinator::Event) {
        gst::debug!(CAT, "{event:?}");
        match &event {
            coordinator::Event::Joined { name, address, .. } => {
                self.learn(self.arrival(name, address.ip()))
            }
            coordinator::Event::Subscribed {
                name,
                address,
                subscription,
            } => {
                self.learn(self.arrival(name, address.ip()));
                self.serve(name, *address, subscription);
            }
            coordinator::Event::Left { name } => {
                self.house.transmitter.sender.remove(name);
                self.learn([Fact::Left {
                    speaker: name.clone(),
                    time: calendar_time(),
                }]);
            }
            _ => {}
        }
        self.tell(Report::Group(event));
    }

    fn serve(&mut self, name: &str, address: SocketAddr, subscription: &Subscription) {
        let transmitter = &self.house.transmitter;
        match transmitter.sender.add(name, address.ip(), subscription) {
            Ok(true) => transmitter.stir(),
            Ok(false) => return,
            Err(why) => return self.complain(format!("Cannot send to '{name}': {why}")),
        }
        self.tell(Report::Served {
            name: name.to_owned(),
            address,
        });
        let caveat = subscription.caveat(name, transmitter.format.budget.0);
        caveat.into_iter().for_each(|text| self.complain(text));
        if !std::mem::replace(&mut self.has_welcomed, true) {
            let house = self.house.clone();
            let welcomed =
                (self.house.sources).welcome_speaker(move || house.coordinator().is_calibrating());
            welcomed.unwrap_or_else(|why| self.complain(why));
        }
    }

    fn review(&mut self) {
        let roster = self.house.coordinator().roster();
        let health = Vec::from_iter(roster.entries.iter().map(Health::of));
        self.house
            .history
            .lock()
            .unwrap()
            .note(&health, monotonic::now());
        let model = self.house.model();
        // These are read only once the model is held, so that none can undo a command.
        let facts = model.layout.speakers.iter().flat_map(|(id, own)| {
            let arrival = own.address.and_then(|address| self.arrival(id, address));
            let by_hand =
                (self.house.coordinator().records().get(id)).and_then(|own| own.place.by_hand);
            let trim = by_hand.map_or(Span::ZERO, |own| own.delay);
            arrival.into_iter().chain([Fact::Trim {
                speaker: id.clone(),
                trim,
            }])
        });
        self.learn(facts);
        self.review_streams();
    }

    fn review_streams(&mut self) {
        let transmitter = &self.house.transmitter;
        for (name, why) in transmitter.sender.take_failures() {
            self.complain(format!("Cannot send to '{name}': {why}"));
        }
        if let Some(why) = transmitter.take_failure() {
            self.complain(format!(
                "A zone's stream has failed, and is set up again: {why}"
            ));
            self.house
                .arrange()
                .unwrap_or_else(|why| self.complain(why));
        }
        let late_frames = transmitter.late_frames();
        let has_more = late_frames > std::mem::replace(&mut self.late_frames, late_frames);
        self.late_reviews = if has_more { self.late_reviews + 1 } else { 0 };
        if self.late_reviews == 2 {
            self.complain("Audio comes too late and is dropped: this machine is too busy, or the latency too low");
        }
    }
}
