//! A group of keepers with their network and their air, in simulated time.
//!
//! The protocol, the clocks and the solver are the real ones. Blinks are instants, not audio.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use gstaudiosync::calibration::outcome::Outcome;
use gstaudiosync::calibration::plan::BLINK_LENGTH;
use gstaudiosync::calibration::watcher::{Aim, Heard};
use gstaudiosync::dsp::SPEED_OF_SOUND;
use gstaudiosync::dsp::random::Random;
use gstaudiosync::group::coordinator::{self, Coordinator, Event, Settings};
use gstaudiosync::group::keeper::{self, Keeper, TimeSource};
use gstaudiosync::group::link::Link;
use gstaudiosync::group::messages::{Message, Part, Profile, REVISION, Roster};
use gstaudiosync::group::records::Records;
use gstaudiosync::group::wire::{Key, Version};
use gstaudiosync::group::wish::Wish;
use gstaudiosync::timing::{ClockEstimate, GroupTime, Line, LocalTime, Span, nanoseconds};

const STEP: f64 = 0.005;

/// What nobody on the island knows. Times are in seconds.
#[derive(Clone, Debug)]
pub struct Lighthouse {
    pub name: String,
    /// The hidden output and input latency, for a device that has a speaker or a microphone.
    pub up: Option<f64>,
    pub down: Option<f64>,
    pub place: (f64, f64),
    /// Its computer's clock against the true time.
    pub clock: Line,
    pub microphone_ppm: f64,
    /// The newest that it speaks.
    pub version: Version,
}

impl Lighthouse {
    pub fn random(number: usize, random: &mut Random) -> Self {
        Self {
            name: format!("n{number}"),
            up: Some(random.between(0.0, 0.3)),
            down: Some(random.between(0.0, 0.08)),
            place: (random.between(0.0, 6.0), random.between(0.0, 6.0)),
            clock: Line {
                x: 0.0,
                y: random.between(0.0, 1e4),
                slope: 1.0 + random.between(-50e-6, 50e-6),
            },
            microphone_ppm: random.between(-100.0, 100.0),
            // Every group is a mix of releases.
            version: [Version::Two, Version::One][number % 2],
        }
    }

    /// What its clock shows at a true time.
    pub fn local(&self, time: f64) -> LocalTime {
        LocalTime::from_seconds(self.clock.at(time))
    }

    pub fn when(&self, local: LocalTime) -> f64 {
        self.clock.when(local.seconds())
    }

    pub fn metres_to(&self, other: &Self) -> f64 {
        (self.place.0 - other.place.0).hypot(self.place.1 - other.place.1)
    }
}

pub struct Node {
    pub truth: Lighthouse,
    pub keeper: Keeper,
    pub events: Vec<keeper::Event>,
    pub alive: bool,
    /// Seconds from making a datagram until it leaves.
    pub sending: f64,
    aim: Aim,
    last_blink: GroupTime,
}

/// The delays with which a datagram to the coordinator (`true`) or from it arrives: none if it is
/// lost, two if it is doubled.
pub type Network = Box<dyn FnMut(bool, &mut Random) -> Vec<f64>>;

/// The error with which a microphone hears a speaker; `None` if it does not.
type Hearing = Box<dyn FnMut(usize, usize, &mut Random) -> Option<f64>>;

pub struct Island {
    pub nodes: Vec<Node>,
    pub coordinator: Option<Coordinator>,
    pub events: Vec<Event>,
    pub network: Network,
    pub hearing: Hearing,
    pub coordinator_sending: f64,
    /// Each blink's true time and speaker.
    pub air: Vec<(f64, usize)>,
    /// Every datagram that a keeper has sent or been sent, if this is not `None`.
    pub wiretap: Option<Vec<(bool, usize, Vec<u8>)>>,
    pub now: f64,
    /// The coordinator's clock at the true time zero.
    epoch: GroupTime,
    under_way: BTreeMap<(i64, u64), (bool, usize, Vec<u8>)>,
    random: Random,
    /// What is heard must not depend on how many datagrams were sent.
    hearing_random: Random,
}

pub fn key() -> Key {
    Key(b"the island's own secret".to_vec())
}

pub fn group_of(count: usize, seed: u64) -> Vec<Lighthouse> {
    let mut random = Random::new(seed);
    (0..count)
        .map(|number| Lighthouse::random(number, &mut random))
        .collect()
}

/// The same, all of this release.
pub fn current_group(count: usize, seed: u64) -> Vec<Lighthouse> {
    let mut group = group_of(count, seed);
    group
        .iter_mut()
        .for_each(|own| own.version = Version::NEWEST);
    group
}

pub fn settings(group_size: usize) -> Settings {
    Settings {
        host: "n0".to_owned(),
        group_size,
        level: 0.25,
        ..Settings::default()
    }
}

impl Island {
    pub fn new(lighthouses: Vec<Lighthouse>) -> Self {
        Self::with_settings(settings(lighthouses.len()), lighthouses)
    }

    pub fn with_settings(settings: coordinator::Settings, lighthouses: Vec<Lighthouse>) -> Self {
        let mut island = Self {
            nodes: Vec::new(),
            coordinator: None,
            events: Vec::new(),
            network: Box::new(|_, random| vec![100e-6 + random.between(0.0, 50e-6)]),
            hearing: Box::new(|_, _, random| Some(1e-6 * random.normal())),
            coordinator_sending: 0.0,
            air: Vec::new(),
            wiretap: None,
            now: 0.0,
            epoch: GroupTime::default(),
            under_way: BTreeMap::new(),
            random: Random::new(1),
            hearing_random: Random::new(2),
        };
        island.start_coordinator(settings, None);
        lighthouses.into_iter().for_each(|truth| island.add(truth));
        island
    }

    /// On a machine that has just started, so with another time.
    pub fn start_coordinator(&mut self, settings: Settings, saved: Option<Records>) {
        self.epoch = GroupTime::from_nanos(self.random.between(1e12, 1e15) as i64);
        let mut coordinator = Coordinator::new(settings, key(), self.random.bits(), saved);
        let now = self.epoch + Span::from_seconds(self.now);
        coordinator.begin(now, now);
        self.coordinator = Some(coordinator);
    }

    pub fn add(&mut self, truth: Lighthouse) {
        let (id, local) = (self.random.bits(), truth.local(self.now));
        let mut keeper = Keeper::new(
            truth.name.clone(),
            Link::new(key(), id, truth.version),
            TimeSource::Network,
            ClockEstimate::exact(GroupTime::default()),
            local,
        );
        let (speaker, microphone) = (truth.up.is_some(), truth.down.is_some());
        keeper.profile = Profile {
            speaker,
            microphone,
            ready: true,
            revision: REVISION,
            output: Some("hw:0".to_owned()),
            notice: Span::from_millis(300),
            ..Profile::default()
        };
        self.nodes.push(Node {
            truth,
            keeper,
            events: Vec::new(),
            alive: true,
            sending: 0.0,
            aim: Aim::default(),
            last_blink: GroupTime::default(),
        });
    }

    pub fn send(&mut self, to_coordinator: bool, node: usize, bytes: Vec<u8>) {
        let sending = if to_coordinator {
            self.nodes.get(node).map_or(0.0, |own| own.sending)
        } else {
            self.coordinator_sending
        };
        for delay in (self.network)(to_coordinator, &mut self.random) {
            self.under_way.insert(
                (nanoseconds(self.now + sending + delay), self.random.bits()),
                (to_coordinator, node, bytes.clone()),
            );
        }
        self.wiretap
            .iter_mut()
            .for_each(|heard| heard.push((to_coordinator, node, bytes.clone())));
    }

    /// Hands a datagram to the coordinator now, and returns its answer.
    pub fn deliver(&mut self, node: usize, bytes: &[u8]) -> Option<Vec<u8>> {
        let (from, now) = (
            SocketAddr::from(([127, 0, 0, 1], node as u16)),
            self.epoch + Span::from_seconds(self.now),
        );
        let coordinator = self.coordinator.as_mut()?;
        let answer = coordinator.receive(bytes, from, now, now)?;
        coordinator.note_departure(now + Span::from_seconds(self.coordinator_sending));
        Some(answer)
    }

    pub fn run(&mut self, seconds: f64) {
        for _ in 0..(seconds / STEP).round() as usize {
            let end = self.now + STEP;
            while let Some(next) = self
                .under_way
                .first_entry()
                .filter(|next| next.key().0 <= nanoseconds(end))
            {
                let ((time, _), (to_coordinator, number, bytes)) = next.remove_entry();
                self.now = time as f64 / 1e9;
                if !to_coordinator {
                    let node = &mut self.nodes[number];
                    node.keeper.receive(&bytes, node.truth.local(self.now));
                } else if let Some(answer) = self.deliver(number, &bytes) {
                    self.send(false, number, answer);
                }
            }
            self.now = end;
            let now = self.epoch + Span::from_seconds(end);
            self.events.extend(
                self.coordinator
                    .iter_mut()
                    .flat_map(|coordinator| coordinator.poll(now)),
            );
            let nudges = self.coordinator.as_mut().map(|own| own.nudges(now));
            for (nudge, to) in nudges.into_iter().flatten() {
                self.send(false, to.port().into(), nudge);
            }
            (0..self.nodes.len()).for_each(|number| self.keep(number));
        }
    }

    fn keep(&mut self, number: usize) {
        if !self.nodes[number].alive {
            return;
        }
        let local = self.nodes[number].truth.local(self.now);
        let Node {
            keeper, sending, ..
        } = &mut self.nodes[number];
        let next = || {
            (keeper.poll(local))
                .inspect(|_| keeper.note_departure(local + Span::from_seconds(*sending)))
        };
        let due = Vec::from_iter(std::iter::from_fn(next).take(10));
        assert!(due.len() < 10, "a keeper floods the network");
        for bytes in due {
            self.send(true, number, bytes);
        }
        let node = &mut self.nodes[number];
        let is_news = |event: &keeper::Event| {
            !matches!(
                event,
                keeper::Event::Welcomed(_)
                    | keeper::Event::Stirred
                    | keeper::Event::Found(_)
                    | keeper::Event::Synced { .. }
            )
        };
        node.events
            .extend(node.keeper.take_events().into_iter().filter(is_news));
        let Some(Part { plan, number: own }) =
            node.keeper.orders().and_then(|orders| orders.part.clone())
        else {
            return;
        };
        let (clock, truth) = (node.keeper.clock(), node.truth.clone());
        let soon = clock
            .at(local + Span::from_millis(280))
            .max(node.last_blink + Span::from_nanos(1))
            ..clock.at(local + Span::from_millis(300));
        if let Some(blink) = plan
            .blinks()
            .find(|blink| blink.speaker == own && soon.contains(&blink.time))
        {
            node.last_blink = blink.time;
            self.air.extend(
                truth
                    .up
                    .map(|up| (truth.when(clock.when(blink.time)) + up, number)),
            );
        }

        let Some(down) = truth.down else {
            return;
        };
        node.aim.follow(&plan, own);
        if let Some(window) = node
            .aim
            .next_window()
            .filter(|window| window.end + BLINK_LENGTH < clock.at(local))
        {
            let mut arrivals = Vec::new();
            for &(time, speaker) in self.air.iter().rev().take(8) {
                let flight = truth.metres_to(&self.nodes[speaker].truth) / SPEED_OF_SOUND;
                arrivals.extend(
                    (self.hearing)(number, speaker, &mut self.hearing_random)
                        .map(|error| (time + flight + down + error, 1.0 / (1e-3 + flight))),
                );
            }
            let heard = |(time, level): (f64, f64)| Heard {
                level,
                take: 0,
                seconds: time * (1.0 + truth.microphone_ppm * 1e-6),
                time: clock.at(truth.local(time)),
            };
            let first = arrivals
                .into_iter()
                .map(heard)
                .filter(|heard| window.contains(&heard.time))
                .min_by_key(|heard| heard.time);
            let node = &mut self.nodes[number];
            node.keeper.report = node.aim.note(first).or(node.keeper.report.take());
        }
    }

    /// Runs until a calibration ends, and its corrections have gone out.
    pub fn calibrate(&mut self) -> Outcome {
        let seen = self.events.len();
        for _ in 0..2000 {
            self.run(0.5);
            if let Some(Event::Calibrated(outcome)) = self.events[seen..]
                .iter()
                .find(|e| matches!(e, Event::Calibrated(_)))
                .cloned()
            {
                self.run(0.5);
                return outcome;
            }
        }
        panic!("no calibration ended: {:?}", self.events);
    }

    /// For each living speaker, the true time at which the music of about now leaves it, in µs.
    pub fn playing_times(&self) -> Vec<f64> {
        let speakers: Vec<&Node> = self
            .nodes
            .iter()
            .filter(|node| node.alive && node.truth.up.is_some())
            .collect();
        let first = speakers[0];
        let position = first.keeper.clock().at(first.truth.local(self.now))
            - first.keeper.orders().unwrap().start.unwrap();
        let time = |node: &&Node| {
            let orders = node.keeper.orders().unwrap();
            let due = orders.start.unwrap()
                + position
                + orders
                    .correction
                    .map_or(Span::ZERO, |correction| correction.delay);
            1e6 * (node.truth.when(node.keeper.clock().when(due)) + node.truth.up.unwrap()
                - self.now)
        };
        speakers.iter().map(time).collect()
    }

    pub fn clock_error_us(&self, number: usize) -> f64 {
        let Node { keeper, truth, .. } = &self.nodes[number];
        let error =
            keeper.clock().at(truth.local(self.now)) - (self.epoch + Span::from_seconds(self.now));
        1e6 * error.seconds()
    }

    /// As `audiosync status` does, or with a wish the other subcommands.
    pub fn enquire(&mut self, wish: Option<Wish>) -> Roster {
        self.enquire_after(None, wish)
    }

    pub fn enquire_after(&mut self, calibrate_after: Option<u32>, wish: Option<Wish>) -> Roster {
        let now = LocalTime::default();
        let mut link = Link::new(key(), self.random.bits(), Version::NEWEST);
        let welcome = self.deliver(0, &link.greet(now).unwrap()).unwrap();
        link.receive(&welcome, now);
        let enquiry = Message::Enquiry {
            first: 0,
            calibrate_after,
            wish,
        };
        let answer = self.deliver(0, &link.send(enquiry).unwrap()).unwrap();
        match link.receive(&answer, now) {
            Some((_, Message::Roster(roster))) => roster,
            other => panic!("{other:?}"),
        }
    }

    pub fn warnings(&self) -> Vec<&str> {
        let warnings = self.events.iter().filter_map(|event| match event {
            Event::Warning(text) => Some(text.as_str()),
            _ => None,
        });
        warnings.collect()
    }

    pub fn apart_us(&self) -> f64 {
        range(&self.playing_times())
    }

    pub fn rounds(&self) -> usize {
        self.events
            .iter()
            .filter(|event| matches!(event, Event::Round { .. }))
            .count()
    }
}

pub fn range(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::MIN, f64::max)
        - values.iter().copied().fold(f64::MAX, f64::min)
}
