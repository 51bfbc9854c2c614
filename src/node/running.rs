//! Runs a keeper, a coordinator or both, each with a socket and a thread.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, Weak};

use super::error::Error;
use super::events::{Event, Events, Trouble};
use super::socket::{self, Socket};
use super::{key_file, state_file};
use crate::calibration::outcome::Correction;
use crate::group::coordinator::{self, Coordinator, Saving};
use crate::group::keeper::{self, Keeper, TimeSource};
use crate::group::link::Link;
use crate::group::music::{Flow, Offer};
use crate::group::record::Measure;
use crate::group::records::Records;
use crate::group::wire::{Key, Version};
use crate::system::monotonic;
use crate::system::worker::Worker;
use crate::timing::{ClockEstimate, Group, GroupTime, Span};

/// How long a coordinator waits for a datagram before it looks at anything else.
const BUSY_ROUND: Span = Span::from_millis(25);
const CALM_ROUND: Span = Span::from_millis(500);

/// Reads a coordinator's clock, if that is known yet.
pub type GroupClock = Box<dyn Fn() -> Option<GroupTime> + Send>;

pub struct Config {
    pub name: String,
    /// Whether it listens at `host` and `port`, or finds the coordinator there.
    pub listens: bool,
    pub host: String,
    pub port: u16,
    pub key_file: Option<PathBuf>,
    pub state_file: Option<PathBuf>,
}

struct Keeping {
    keeper: Mutex<Keeper>,
    socket: Socket,
}

pub struct Node {
    pub name: String,
    /// The coordinator's.
    pub address: SocketAddr,
    pub key: Option<Key>,
    listens: bool,
    /// Until the coordinator has them.
    listener: Mutex<Option<(Socket, Option<Records>)>>,
    keeping: OnceLock<Arc<Keeping>>,
    coordinator: OnceLock<Arc<Mutex<Coordinator>>>,
    /// Its thread holds it, so that the port is free when that ends.
    coordinator_socket: OnceLock<Weak<Socket>>,
    keeper_thread: Worker,
    coordinator_thread: Worker,
    events: Arc<Events>,
}

impl Node {
    /// Does all that can fail for the user's reasons. It is silent until it is given a role.
    pub fn open(config: Config, handle: impl FnMut(Event) + Send + 'static) -> Result<Self, Error> {
        let key_file = config.key_file.as_deref();
        let (address, key) = socket::resolve(&config.host, config.port, key_file)?;
        let listener = config.listens.then(|| Socket::bind(address)).transpose()?;
        let listener = listener.map(Socket::for_time);
        let events = Events::start(config.state_file.clone(), handle).map_err(Error::NoThread)?;
        if let Some(Err(exposed)) = key_file.map(key_file::check_privacy) {
            events.tell(Event::Trouble(Trouble::ExposedKey(exposed)));
        }
        let saved = config.state_file.and_then(|path| {
            state_file::load(&path).unwrap_or_else(|cause| {
                events.tell(Event::Trouble(Trouble::UnreadableState { path, cause }));
                None
            })
        });
        Ok(Self {
            name: config.name,
            address: listener.as_ref().map_or(address, |socket| socket.address),
            key,
            listens: config.listens,
            listener: Mutex::new(listener.map(|socket| (socket, saved))),
            keeping: OnceLock::new(),
            coordinator: OnceLock::new(),
            coordinator_socket: OnceLock::new(),
            keeper_thread: Worker::default(),
            coordinator_thread: Worker::default(),
            events: Arc::new(events),
        })
    }

    /// Has a coordinator begin with `records`, unless its state file has some.
    pub fn remember(&self, records: Option<Records>) {
        if let Some((_, saved @ None)) = &mut *self.listener.lock().unwrap() {
            *saved = records;
        }
    }

    /// Starts to answer, if it listens and has not yet.
    pub fn coordinate(
        &self,
        settings: coordinator::Settings,
        offer: Option<Offer>,
        clock: GroupClock,
    ) -> Result<(), Error> {
        let Some((socket, saved)) = self.listener.lock().unwrap().take() else {
            return Ok(());
        };
        let key = self.key.clone().unwrap_or_default();
        let mut coordinator = Coordinator::new(settings, key, key_file::random_id()?, saved);
        coordinator.offer = offer;
        coordinator.flow = offer.map(|_| Flow::default());
        let socket = Arc::new(socket);
        self.coordinator_socket
            .get_or_init(|| Arc::downgrade(&socket));
        let coordinator = self
            .coordinator
            .get_or_init(|| Arc::new(Mutex::new(coordinator)));
        let mut leading = Leading {
            coordinator: coordinator.clone(),
            socket,
            clock,
            is_busy: true,
        };
        let events = self.events.clone();
        let turn = move || Some(leading.turn(&events));
        (self.coordinator_thread.start("lighthouse-lead", turn)).map_err(Error::NoThread)
    }

    /// Joins the group. `clock` stands in for the group's until that is known.
    pub fn keep(
        &self,
        source: TimeSource,
        clock: ClockEstimate<Group>,
        prepare: impl FnOnce(&mut Keeper),
    ) -> Result<(), Error> {
        let key = self.key.clone().unwrap_or_default();
        let link = Link::new(key, key_file::random_id()?, Version::NEWEST);
        let mut keeper = Keeper::new(self.name.clone(), link, source, clock, monotonic::now());
        prepare(&mut keeper);
        let to = socket::reachable(self.address);
        let socket = Socket::bind(socket::local_for(to))?.for_time();
        let keeper = Mutex::new(keeper);
        let keeping = self
            .keeping
            .get_or_init(|| Arc::new(Keeping { keeper, socket }))
            .clone();
        let events = self.events.clone();
        // A coordinator's file has the whole group.
        let saves_as = (!self.listens).then(|| self.name.clone());
        let mut saved: Option<Correction> = None;
        let turn = move || {
            for event in keeping.turn(to) {
                if let (&keeper::Event::Corrected(new), Some(name)) = (&event, &saves_as) {
                    let mut records = Records::default();
                    records.of(name).place.measure = Some(Measure::of(new, 0));
                    // Following the music changes only the delay.
                    let is_followed = saved.replace(new).is_some_and(|old| {
                        Correction {
                            delay: new.delay,
                            ..old
                        } == new
                    });
                    events.save(
                        records,
                        if is_followed {
                            Saving::Sometime
                        } else {
                            Saving::Now
                        },
                    );
                }
                events.tell(Event::Keeper(event));
            }
            Some(Span::ZERO)
        };
        (self.keeper_thread.start("lighthouse-keep", turn)).map_err(Error::NoThread)
    }

    /// It must not be held for long, since time requests wait for it.
    pub fn keeper(&self) -> Option<MutexGuard<'_, Keeper>> {
        Some(self.keeping.get()?.keeper.lock().unwrap())
    }

    /// The same holds for this one.
    pub fn coordinator(&self) -> Option<MutexGuard<'_, Coordinator>> {
        Some(self.coordinator.get()?.lock().unwrap())
    }

    /// Has a coordinator tell its keepers of new orders now, and not in its next round.
    pub fn hurry(&self, now: GroupTime) {
        let socket = self.coordinator_socket.get().and_then(Weak::upgrade);
        if let Some((socket, mut coordinator)) = socket.zip(self.coordinator()) {
            for (nudge, to) in coordinator.nudges(now) {
                socket.send(&nudge, to);
            }
        }
        self.coordinator_thread.wake();
    }

    /// Returns whether there is a group to ask.
    pub fn calibrate(&self) -> bool {
        if let Some(mut coordinator) = self.coordinator() {
            coordinator.calibrate();
        } else if let Some(mut keeper) = self.keeper() {
            keeper.requests += 1;
        } else {
            return false;
        }
        true
    }

    /// When this returns, the port is free and results are saved.
    pub fn stop(&self) {
        // Both end at once, and not one after the other.
        let keeper_thread = self.keeper_thread.dismiss();
        self.coordinator_thread.stop_by(|| {
            let socket = self.coordinator_socket.get().and_then(Weak::upgrade);
            socket.inspect(|socket| socket.stop_receiving());
        });
        if let Some((thread, keeping)) = keeper_thread.zip(self.keeping.get()) {
            keeping.socket.stop_receiving();
            let _ = thread.join();
            if let Some(goodbye) = keeping.keeper.lock().unwrap().goodbye() {
                keeping
                    .socket
                    .send(&goodbye, socket::reachable(self.address));
            }
        }
        self.listener.lock().unwrap().take();
        self.events.end();
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Keeping {
    fn turn(&self, coordinator: SocketAddr) -> Vec<keeper::Event> {
        let mut keeper = self.keeper.lock().unwrap();
        while let Some(datagram) = keeper.poll(monotonic::now()) {
            if let Some(left) = self.socket.send_timed(&datagram, coordinator) {
                keeper.note_departure(left);
            }
        }
        let next = keeper.next_poll();
        drop(keeper);
        for datagram in self.socket.receive_all(next - monotonic::now()) {
            let mut keeper = self.keeper.lock().unwrap();
            keeper.receive(&datagram.bytes, datagram.arrived);
        }
        self.keeper.lock().unwrap().take_events()
    }
}

struct Leading {
    coordinator: Arc<Mutex<Coordinator>>,
    socket: Arc<Socket>,
    clock: GroupClock,
    is_busy: bool,
}

impl Leading {
    /// Returns the time until the next.
    fn turn(&mut self, events: &Events) -> Span {
        let round = if self.is_busy { BUSY_ROUND } else { CALM_ROUND };
        for datagram in self.socket.receive_all(round) {
            let mut coordinator = self.coordinator.lock().unwrap();
            let Some(now) = (self.clock)() else {
                continue;
            };
            let local = monotonic::now();
            let arrived = now - (local - datagram.arrived);
            let answer = coordinator.receive(&datagram.bytes, datagram.from, arrived, now);
            if let Some(left) =
                answer.and_then(|answer| self.socket.send_timed(&answer, datagram.from))
            {
                coordinator.note_departure(now + (left - local));
            }
        }
        let mut coordinator = self.coordinator.lock().unwrap();
        let Some(now) = (self.clock)() else {
            return Span::ZERO;
        };
        let news = coordinator.poll(now);
        if let Some(saving) = coordinator.take_unsaved() {
            events.save(coordinator.records().clone(), saving);
        }
        news.into_iter()
            .for_each(|event| events.tell(Event::Coordinator(event)));
        for (nudge, to) in coordinator.nudges(now) {
            self.socket.send(&nudge, to);
        }
        self.is_busy = coordinator.is_busy(now);
        coordinator.gathering(now)
    }
}
