//! Gives each zone a stream, sends them in real time, and tells the coordinator who gets which.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};

use super::announcements::MAX_WAITING;
use super::zone_stream::{Format, ZoneStream};
use crate::group::music::Offer;
use crate::group::seats::{Seat, Seats};
use crate::group::sound::Sound;
use crate::node::socket::Socket;
use crate::node::{Node, key_file};
use crate::server::control::Layout;
use crate::server::sources::deck::Piece;
use crate::stream::Sender;
use crate::system::monotonic::{self, group_time};
use crate::system::worker::Worker;
use crate::timing::Span;

/// From one round to the next, while there is nothing to send.
const DOZE: Span = Span::from_secs(2);

#[derive(Default)]
struct State {
    /// By the zones' ids.
    streams: BTreeMap<String, ZoneStream>,
    /// The zone that a speaker hears before the house knows of it.
    first: String,
    /// Each speaker's zone and sound.
    speakers: BTreeMap<String, (String, Sound)>,
    failure: Option<String>,
}

pub struct Transmitter {
    pub node: Arc<Node>,
    pub sender: Sender,
    pub format: Format,
    state: Mutex<State>,
    pacer: Worker,
}

impl Transmitter {
    pub fn start(node: Arc<Node>, socket: Socket, format: Format) -> Result<Arc<Self>> {
        let own = Arc::new(Self {
            sender: Sender::start(format.budget.period(), socket, node.key.clone())?,
            node,
            format,
            state: Mutex::default(),
            pacer: Worker::default(),
        });
        let weak = Arc::downgrade(&own);
        (own.pacer).start("lighthouse-send", move || Some(weak.upgrade()?.round()))?;
        Ok(own)
    }

    /// Follows `layout`, and makes anew any stream that has failed.
    pub fn arrange(&self, layout: &Layout) -> Result<()> {
        let mut state = self.state.lock().unwrap();
        let is_gone = |id: &String, _: &mut ZoneStream| layout.zone(id).is_err();
        let gone = Vec::from_iter(state.streams.extract_if(.., is_gone));
        state.first.clone_from(&layout.zones[0].id);
        for zone in &layout.zones {
            if state.streams.get(&zone.id).is_none_or(|own| own.has_failed) {
                let stream = ZoneStream::new(&self.format, key_file::random_id()?);
                self.sender.open(stream.offer)?;
                state.streams.insert(zone.id.clone(), stream);
            }
            let is_heard =
                zone.id == state.first || layout.members(zone).any(|(_, own)| own.is_connected());
            let stream = state.streams.get_mut(&zone.id).expect("it was just made");
            stream.source = is_heard.then(|| zone.source.clone());
        }
        let sounds = layout.sounds();
        state.speakers =
            (sounds.map(|(id, zone, sound)| (id.to_owned(), (zone.id.clone(), sound)))).collect();
        self.publish(&state);
        drop(state);
        (gone.iter()).for_each(|(_, stream)| self.sender.close(stream.offer.session));
        Ok(())
    }

    pub fn first_offer(&self) -> Option<Offer> {
        let state = self.state.lock().unwrap();
        Some(state.streams.get(&state.first)?.offer)
    }

    fn publish(&self, state: &State) {
        let seat = |(id, (zone, sound)): (&String, &(String, Sound))| {
            let ZoneStream { offer, flow, .. } = *state.streams.get(zone)?;
            Some((
                id.clone(),
                Seat {
                    offer,
                    flow,
                    sound: *sound,
                },
            ))
        };
        let seats = Seats(state.speakers.iter().filter_map(seat).collect());
        let now = group_time(monotonic::now());
        let Some(mut coordinator) = self.node.coordinator() else {
            return;
        };
        if let Some(first) = state.streams.get(&state.first) {
            coordinator.offer = Some(first.offer);
            coordinator.flow = Some(first.flow);
        }
        let has_changed = coordinator.seat(seats, now);
        drop(coordinator);
        if has_changed {
            self.node.hurry(now);
        }
    }

    pub fn hear(&self, source: &str, piece: &Piece, is_under_way: bool) {
        let mut state = self.state.lock().unwrap();
        for stream in state.streams.values_mut() {
            if stream.hear(source, piece, is_under_way) && stream.is_dozing {
                self.pacer.wake();
            }
        }
    }

    /// The music is meant to end where it does, so it is not faded.
    pub fn finish(&self) {
        let mut state = self.state.lock().unwrap();
        (state.streams.values_mut()).for_each(|stream| stream.broadcast.finish());
    }

    pub fn is_announcing(&self) -> bool {
        let state = self.state.lock().unwrap();
        state
            .streams
            .values()
            .any(|own| !own.announcements.is_at_rest())
    }

    /// It starts on the same frame in all of `zones`, after those that are waiting in any.
    pub fn announce(&self, zones: &[String], samples: &Arc<[f32]>) -> Result<()> {
        let Format {
            rate, budget, zero, ..
        } = self.format;
        let mut state = self.state.lock().unwrap();
        let chosen = state
            .streams
            .iter_mut()
            .filter(|(id, _)| zones.contains(id));
        let mut queues = Vec::from_iter(chosen.map(|(_, own)| &mut own.announcements));
        ensure!(
            queues.iter().all(|own| !own.is_full()),
            "{MAX_WAITING} announcements are waiting already; try again later"
        );
        let unsent = (monotonic::now() - zero + budget.period() * 2).frames(rate);
        let begins = queues.iter().map(|own| own.end()).fold(unsent, i64::max);
        (queues.iter_mut()).for_each(|own| own.add(begins, samples.clone()));
        self.pacer.wake();
        Ok(())
    }

    /// Sends what is due, and returns the time until more is.
    fn round(&self) -> Span {
        let mut state = self.state.lock().unwrap();
        let now = monotonic::now();
        let burst = |(id, stream): (&String, &mut ZoneStream)| {
            let session = stream.offer.session;
            let burst = stream.next_burst(self.sender.sends_silence(session), now)?;
            Some((id.clone(), session, burst))
        };
        let bursts = Vec::from_iter(state.streams.iter_mut().filter_map(burst));
        if bursts.is_empty() {
            let awake = state.streams.values().filter(|own| !own.is_dozing);
            return awake
                .map(|own| own.broadcast.next_burst_due() - now)
                .fold(DOZE, Span::min);
        }
        drop(state);
        for (zone, session, (first, samples)) in bursts {
            let sent = self.sender.send(session, first, &samples);
            let state = &mut *self.state.lock().unwrap();
            match (sent, state.streams.get_mut(&zone)) {
                (Ok(flow), Some(stream)) if stream.flow != flow => {
                    stream.flow = flow;
                    self.publish(state);
                }
                (Err(why), Some(stream)) => {
                    stream.has_failed = true;
                    state.failure = Some(why.to_string());
                    self.sender.close(session);
                }
                _ => {}
            }
        }
        Span::ZERO
    }

    /// A speaker that needs silence too has subscribed.
    pub fn stir(&self) {
        self.pacer.wake();
    }

    /// Why a stream has been given up, once. [`Self::arrange`] makes it anew.
    pub fn take_failure(&self) -> Option<String> {
        self.state.lock().unwrap().failure.take()
    }

    pub fn late_frames(&self) -> u64 {
        let state = self.state.lock().unwrap();
        state
            .streams
            .values()
            .map(|own| own.broadcast.late_frames())
            .sum()
    }

    pub fn stop(&self) {
        self.pacer.stop();
        self.node.stop();
        self.sender.stop();
    }
}
