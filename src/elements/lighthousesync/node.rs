//! Runs the keeper, and on one node the coordinator, each with a socket and a thread.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::Role;
use super::imp::LighthouseSync;
use super::properties::Settings;
use crate::calibration::outcome::Outcome;
use crate::elements::common::element::{self, signed};
use crate::group::coordinator::Coordinator;
use crate::group::keeper::{Keeper, TimeSource};
use crate::group::messages::{Correction, Profile};
use crate::node::socket::{self, Socket};
use crate::node::{key_file, state_file};
use crate::system::monotonic;
use crate::system::worker::Worker;
use crate::timing::{ClockTracker, nanoseconds, seconds};

/// Seconds that a thread waits for a datagram before it looks at anything else.
const IDLE: f64 = 0.05;
/// Seconds from one look at the pads and the sink to the next.
const PROFILE_INTERVAL: f64 = 0.2;
/// Seconds between two clocks that show them not to be the same.
const UNSHARED: f64 = 3.0;

pub struct Node {
    pub keeper: Mutex<Keeper>,
    pub coordinator: Option<Mutex<Coordinator>>,
    /// Where the coordinator is reached.
    pub address: SocketAddr,
    pub shared_clock: bool,

    /// The pipeline's clock, where that is not the group's.
    pub other_clock: Mutex<Option<(gst::Clock, ClockTracker)>>,
    socket: Socket,
    workers: [Worker; 2],
}

impl Node {
    pub fn correction(&self) -> Option<Correction> {
        self.keeper
            .lock()
            .unwrap()
            .orders()
            .and_then(|orders| orders.correction)
    }

    pub fn stop(&self) {
        // The keeper's thread posts LATENCY, whose handler may wait for this state change. The
        // coordinator's port must be free when this returns.
        self.workers[0].dismiss();
        self.workers[1].stop();
        if let Some(goodbye) = self.keeper.lock().unwrap().goodbye() {
            self.socket.send(&goodbye, self.address);
        }
    }
}

impl LighthouseSync {
    fn load_state(&self, settings: &Settings) -> Option<Outcome> {
        let path = settings.state_file.as_ref()?;
        state_file::load(Path::new(path)).unwrap_or_else(|why| {
            gst::element_imp_warning!(
                self,
                gst::ResourceError::Read,
                ("The state file {path} is damaged or unreadable: {why}. It is not used, and will be kept")
            );
            None
        })
    }

    /// Fails with a message for the user.
    pub(super) fn start_node(&self) -> Result<Arc<Node>, String> {
        let settings = self.settings.lock().unwrap().clone();
        let (group, saved) = (settings.checked()?, self.load_state(&settings));
        let (mut address, key) = socket::resolve(
            &settings.address,
            settings.port,
            settings.key_file.as_deref().map(Path::new),
        )?;
        let mut listening = None;
        if settings.role == Role::Coordinator {
            let bound = Socket::bind(address).and_then(|socket| Ok((socket.address()?, socket)));
            let (bound, socket) = bound.map_err(|error| {
                format!("cannot listen on {address}: {error}; choose another port or address")
            })?;
            (address, listening) = (socket::reachable(bound), Some(socket));
            self.settings.lock().unwrap().port = bound.port();
        }
        let source = match settings.role {
            _ if settings.shared_clock => TimeSource::Shared,
            Role::Coordinator => TimeSource::Own,
            Role::Keeper => TimeSource::Network,
        };
        let local = if source == TimeSource::Network {
            self.clock.estimate()
        } else {
            monotonic::system_clock()
        };
        let mut keeper = Keeper::new(
            settings.name(),
            key.clone(),
            key_file::random_id()?,
            source,
            local,
            monotonic::now(),
        );
        // Once shown, the clock must not go back, whatever a new coordinator's time is.
        keeper.clock_in_use = self.clock.has_been_read();
        keeper.profile = self.profile();
        let id = key_file::random_id()?;
        let node = Arc::new(Node {
            keeper: Mutex::new(keeper),

            coordinator: listening
                .is_some()
                .then(|| Mutex::new(Coordinator::new(group, key, id, saved))),
            address,
            shared_clock: settings.shared_clock,
            other_clock: Mutex::default(),
            socket: Socket::bind(socket::local_for(address))
                .map_err(|error| format!("cannot open a socket: {error}"))?,
            workers: Default::default(),
        });

        let mut due = (0.0, 0.0);
        self.spawn(&node, 0, "lighthouse-keep", move |imp, node| {
            imp.keep(node, &mut due)
        })?;
        if let Some(socket) = listening {
            let mut next_poll = 0.0;
            self.spawn(&node, 1, "lighthouse-lead", move |imp, node| {
                imp.coordinate(node, &socket, &mut next_poll)
            })?;
        }
        Ok(node)
    }

    fn spawn(
        &self,
        node: &Arc<Node>,
        worker: usize,
        name: &str,
        mut round: impl FnMut(&Self, &Node) + Send + 'static,
    ) -> Result<(), String> {
        let (element, weak) = (self.obj().downgrade(), Arc::downgrade(node));
        let round = move || {
            let (element, node) = element.upgrade().zip(weak.upgrade())?;
            element.imp().catch_panic(
                || None,
                |imp| {
                    round(imp, &node);
                    Some(0.0)
                },
            )
        };
        node.workers[worker]
            .start(name, round)
            .map_err(|error| format!("cannot start a thread: {error}"))
    }

    fn profile(&self) -> Profile {
        let mut query = gst::query::Custom::new(gst::Structure::new_empty("syncaudiosink"));
        let (speaker, notice) = (self.srcpad.is_linked(), self.notice());
        let answer = (notice.is_some() && self.srcpad.peer_query(&mut query))
            .then(|| query.structure())
            .flatten();
        let (microphone, starting) = self.microphone_state();
        Profile {
            speaker,
            microphone,
            ready: self.obj().current_state() == gst::State::Playing
                && speaker == notice.is_some()
                && !starting,
            notice: notice.unwrap_or(0),
            sink: answer.and_then(|fields| {
                Some((
                    fields.get("timing-error").ok()?,
                    fields.get::<f64>("ppm").ok()? as f32,
                ))
            }),
            info: Some(self.settings.lock().unwrap().info.clone())
                .filter(|info| info.len() <= crate::group::MAX_INFO)
                .unwrap_or_default(),
        }
    }

    /// One round of the keeper's thread. `due` is when the profile and the other clock are next read.
    fn keep(&self, node: &Node, due: &mut (f64, f64)) {
        let now = monotonic::now();
        if now >= due.0 {
            let profile = self.profile();
            (node.keeper.lock().unwrap().profile, due.0) = (profile, now + PROFILE_INTERVAL);
            self.check_shared_clock(node);
        }
        if now >= due.1 {
            due.1 = now + self.read_other_clock(node);
        }
        let next = {
            let mut keeper = node.keeper.lock().unwrap();
            while let Some(datagram) = keeper.poll(monotonic::now()) {
                node.socket.send(&datagram, node.address);
            }
            keeper.next_poll().min(due.1)
        };
        let datagram = node.socket.receive((next - monotonic::now()).min(IDLE));
        let events = {
            let mut keeper = node.keeper.lock().unwrap();

            datagram.inspect(|datagram| keeper.receive(&datagram.bytes, datagram.arrived));
            keeper.take_events()
        };
        events
            .into_iter()
            .for_each(|event| self.announce_keeper(node, event));
    }

    fn check_shared_clock(&self, node: &Node) {
        let own = node
            .shared_clock
            .then(|| self.coordinator_time(node))
            .flatten();
        let theirs = node
            .keeper
            .lock()
            .unwrap()
            .coordinator_time(monotonic::now());
        if let Some(apart) = own
            .zip(theirs)
            .map(|(own, theirs)| seconds(own - theirs).abs())
            .filter(|&apart| apart > UNSHARED)
        {
            gst::element_imp_error!(
                self,
                gst::CoreError::Clock,
                ("shared-clock is set, but this pipeline's clock is {apart:.0} s from the coordinator's; give all pipelines one clock, or unset it")
            );
        }
    }

    /// Returns the seconds until the next reading.
    fn read_other_clock(&self, node: &Node) -> f64 {
        let other = self
            .obj()
            .clock()
            .filter(|clock| !node.shared_clock && clock != self.clock.upcast_ref::<gst::Clock>());
        let known = node
            .other_clock
            .lock()
            .unwrap()
            .clone()
            .filter(|(known, _)| Some(known) == other.as_ref());
        let mut watched = known.or(other.map(|clock| (clock, ClockTracker::default())));
        let pause = watched.as_mut().map_or(IDLE, |(clock, tracker)| {
            element::read_clock(clock, tracker);
            tracker.pause()
        });
        *node.other_clock.lock().unwrap() = watched;
        pause
    }

    /// The coordinator's clock. A shared one is not known until the pipeline has chosen it.
    pub(super) fn coordinator_time(&self, node: &Node) -> Option<i64> {
        match node.shared_clock {
            true => self.obj().clock().map(|clock| signed(clock.time())),
            false => Some(monotonic::system_clock().at(monotonic::now())),
        }
    }

    /// The time that orders are given in.
    pub(super) fn steady_time(&self, node: &Node) -> Option<i64> {
        match node.shared_clock {
            true => self.coordinator_time(node),
            false => Some(node.keeper.lock().unwrap().clock().at(monotonic::now())),
        }
    }

    /// One round of the coordinator's thread.
    fn coordinate(&self, node: &Node, socket: &Socket, next_poll: &mut f64) {
        let datagram = socket.receive(IDLE);
        let Some(mut coordinator) = node
            .coordinator
            .as_ref()
            .map(|coordinator| coordinator.lock().unwrap())
        else {
            return;
        };
        let (Some(now), local) = (self.coordinator_time(node), monotonic::now()) else {
            return;
        };
        if let Some(datagram) = datagram
            && let Some(answer) = coordinator.receive(
                &datagram.bytes,
                datagram.from,
                now - nanoseconds(local - datagram.arrived),
                now,
            )
        {
            socket.send(&answer, datagram.from);
        }
        if local >= *next_poll {
            *next_poll = local + IDLE / 2.0;
            let events = coordinator.poll(now);
            drop(coordinator);
            events
                .into_iter()
                .for_each(|event| self.announce_coordinator(node, event));
        }
    }
}
