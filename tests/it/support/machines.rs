//! A server and its speakers on separate machines, in simulated time.
//!
//! Each machine has a wandering crystal and may sleep, and each speaker has a [`Wifi`] to the server.
//! The keepers and the coordinator are the real ones. Times are true seconds.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use gstaudiosync::dsp::random::Random;
use gstaudiosync::group::coordinator::{Coordinator, Settings};
use gstaudiosync::group::keeper::{self, Keeper, TimeSource};
use gstaudiosync::group::link::Link;
use gstaudiosync::group::music::{Codec, Flow, Offer, Subscription};
use gstaudiosync::group::wire::{Key, Version};
use gstaudiosync::timing::{ClockEstimate, GroupTime, Line, LocalTime, Span, nanoseconds};

use super::wifi::{BACK, THERE, Wifi};

/// The crystals and the sleeps change, and the coordinator looks round, at this interval.
pub const TICK: f64 = 0.5;

/// A machine's clock.
pub struct Crystal {
    line: Line,
    ppm: f64,
    /// How many ppm it has yet to gain as it warms up, which takes some minutes.
    pub warming: f64,
    pub sleeps_until: f64,
}

impl Crystal {
    /// The random walk of its rate in ppm/√s, which makes about 1 ppm in an hour.
    const WANDER: f64 = 0.014;
    const WARMING_TIME: f64 = 300.0;

    fn new(random: &mut Random) -> Self {
        Self {
            line: Line {
                x: 0.0,
                y: random.between(10.0, 1e5),
                slope: 1.0,
            },
            ppm: random.between(-50.0, 50.0),
            warming: 0.0,
            sleeps_until: 0.0,
        }
    }

    fn tick(&mut self, now: f64, random: &mut Random) {
        let warmed = self.warming * TICK / Self::WARMING_TIME;
        self.warming -= warmed;
        self.ppm += warmed + Self::WANDER * TICK.sqrt() * random.normal();
        let slope = if now < self.sleeps_until {
            0.0
        } else {
            1.0 + self.ppm * 1e-6
        };
        self.line = Line {
            x: now,
            y: self.line.at(now),
            slope,
        };
    }

    pub fn is_awake(&self) -> bool {
        self.line.slope > 0.0
    }

    fn local(&self, now: f64) -> LocalTime {
        LocalTime::from_seconds(self.line.at(now))
    }

    fn group(&self, now: f64) -> GroupTime {
        GroupTime::from_nanos(nanoseconds(self.line.at(now)))
    }
}

pub struct Speaker {
    pub crystal: Crystal,
    pub keeper: Keeper,
    pub wifi: Wifi,
    /// How many datagrams it has sent.
    pub sent: u64,
    pub events: Vec<keeper::Event>,
}

/// A datagram on its way, with its direction and its speaker.
type Flight = (usize, usize, Vec<u8>);

pub struct Machines {
    pub now: f64,
    pub server: Crystal,
    pub coordinator: Coordinator,
    pub speakers: Vec<Speaker>,
    pub random: Random,
    under_way: BTreeMap<(i64, u64), Flight>,
    /// What waits in the server's socket, with the time of its arrival, and when the server looks.
    socket: Vec<(usize, Vec<u8>, GroupTime)>,
    next_look: f64,
}

impl Machines {
    pub fn new(links: Vec<Wifi>, seed: u64) -> Self {
        let mut random = Random::new(seed);
        let server = Crystal::new(&mut random);
        let settings = Settings {
            live_latency: Span::SECOND,
            ..Settings::default()
        };
        let mut coordinator = Coordinator::new(settings, Key::default(), random.bits(), None);
        let zero = server.group(0.0);
        coordinator.begin(zero, zero);
        coordinator.offer = Some(Offer {
            session: 1,
            codec: Codec::Lossless,
            rate: 48_000,
            zero,
            patience: 600,
        });
        coordinator.flow = Some(Flow {
            is_sending: true,
            packets: 0,
        });
        let speaker = |(number, wifi): (usize, Wifi)| {
            let crystal = Crystal::new(&mut random);
            let mut keeper = Keeper::new(
                format!("s{number}"),
                Link::new(Key::default(), random.bits(), Version::NEWEST),
                TimeSource::Network,
                ClockEstimate::exact(GroupTime::default()),
                crystal.local(0.0),
            );
            keeper.clock_in_use = true;
            keeper.profile.speaker = true;
            keeper.profile.ready = true;
            keeper.profile.subscription = Some(Subscription {
                session: 1,
                nonce: 1,
                rtp_port: 1,
                rtcp_port: 1,
                shares: true,
            });
            Speaker {
                crystal,
                keeper,
                wifi,
                sent: 0,
                events: Vec::new(),
            }
        };
        Self {
            now: 0.0,
            server,
            coordinator,
            speakers: links.into_iter().enumerate().map(speaker).collect(),
            random,
            under_way: BTreeMap::new(),
            socket: Vec::new(),
            next_look: 0.0,
        }
    }

    pub fn set_music(&mut self, is_sending: bool) {
        self.coordinator.flow = Some(Flow {
            is_sending,
            packets: 0,
        });
    }

    /// Seconds by which a speaker's idea of the group's time is ahead of the truth.
    pub fn error(&self, number: usize) -> f64 {
        let keeper = &self.speakers[number].keeper;
        (self.steady_time(number) + keeper.shift() - self.server.group(self.now)).seconds()
    }

    /// What the clock of a speaker's pipeline shows.
    pub fn steady_time(&self, number: usize) -> GroupTime {
        let Speaker {
            keeper, crystal, ..
        } = &self.speakers[number];
        keeper.clock().at(crystal.local(self.now))
    }

    /// The seconds of error that a speaker admits to, unless it says that it does not know the time.
    pub fn bound(&self, number: usize) -> Option<f64> {
        let Speaker {
            keeper, crystal, ..
        } = &self.speakers[number];
        keeper
            .clock_error_bound(crystal.local(self.now))
            .map(Span::seconds)
    }

    pub fn run(&mut self, seconds: f64) {
        (0..(seconds / TICK).round() as u64).for_each(|_| self.tick());
    }

    pub fn tick(&mut self) {
        let end = self.now + TICK;
        self.server.tick(self.now, &mut self.random);
        for speaker in &mut self.speakers {
            speaker.crystal.tick(self.now, &mut self.random);
        }
        if self.server.is_awake() {
            let now = self.server.group(self.now);
            self.coordinator.poll(now);
            for (nudge, to) in self.coordinator.nudges(now) {
                self.send(BACK, to.port().into(), nudge);
            }
        }
        while self.step(end) {}
        self.now = end;
    }

    /// Does the next thing that happens before `end`, and returns whether there was one.
    fn step(&mut self, end: f64) -> bool {
        let arrival = self
            .under_way
            .first_key_value()
            .map(|((time, _), _)| *time as f64 / 1e9);
        let look = (self.server.is_awake() && !self.socket.is_empty()).then_some(self.next_look);
        let polls = self.speakers.iter().map(|speaker| {
            // A thread wakes a little after its time.
            let due = speaker
                .crystal
                .line
                .when(speaker.keeper.next_poll().seconds())
                + 50e-6;
            speaker.crystal.is_awake().then_some(due)
        });
        let times = [arrival, look].into_iter().chain(polls).enumerate();
        let next = times
            .filter_map(|(kind, time)| Some((kind, time?)))
            .min_by(|a, b| a.1.total_cmp(&b.1));
        let Some((kind, time)) = next.filter(|(_, time)| *time < end) else {
            return false;
        };
        self.now = self.now.max(time);
        match kind {
            0 => self.arrive(),
            1 => self.answer(),
            speaker => self.poll(speaker - 2),
        }
        true
    }

    fn send(&mut self, direction: usize, number: usize, bytes: Vec<u8>) {
        if let Some(arrival) =
            self.speakers[number]
                .wifi
                .carry(direction, self.now, &mut self.random)
        {
            let order = (nanoseconds(arrival), self.random.bits());
            self.under_way.insert(order, (direction, number, bytes));
        }
    }

    fn arrive(&mut self) {
        let (_, (direction, number, bytes)) = self.under_way.pop_first().unwrap();
        let speaker = &mut self.speakers[number];
        if direction == THERE && self.server.is_awake() {
            self.socket
                .push((number, bytes, self.server.group(self.now)));
        } else if direction == BACK && speaker.crystal.is_awake() {
            speaker
                .keeper
                .receive(&bytes, speaker.crystal.local(self.now));
            self.poll(number);
        }
    }

    fn answer(&mut self) {
        let now = self.server.group(self.now);
        for (number, bytes, arrived) in std::mem::take(&mut self.socket) {
            let from = SocketAddr::from(([127, 0, 0, 1], number as u16));
            if let Some(answer) = self.coordinator.receive(&bytes, from, arrived, now) {
                self.send(BACK, number, answer);
            }
        }
        self.next_look = self.now + self.coordinator.gathering(now).seconds();
    }

    fn poll(&mut self, number: usize) {
        let local = self.speakers[number].crystal.local(self.now);
        while let Some(bytes) = self.speakers[number].keeper.poll(local) {
            self.speakers[number].sent += 1;
            self.send(THERE, number, bytes);
        }
        let speaker = &mut self.speakers[number];
        speaker.events.extend(speaker.keeper.take_events());
    }
}
