//! Lets the sink outlive its device: puts a stand-in in the place of one that is lost or not
//! needed, and opens it again. Opening can take seconds, so this has a thread of its own.

use std::sync::Arc;

use gst::prelude::*;
use gst_base::BaseSink;
use gst_base::prelude::*;

use super::caps;
use super::playback::{CAT, Playback};
use super::presence::{News, Presence};
use super::session::{DOZE, Session, Wish};
use super::state::State;
use crate::device::{self, absent::Absent};
use crate::playout::device::{Device, Fault, Quirk};
use crate::system::monotonic;
use crate::timing::Span;

/// From one attempt at a lost device to the next. Whatever is more urgent wakes the thread.
const ROUND: Span = Span::from_millis(500);

pub struct Custodian {
    playback: Arc<Playback>,
    /// Whether a sound server has asked for a new start, and that has not been tried yet.
    is_renewing: bool,
}

impl Custodian {
    pub fn new(playback: Arc<Playback>) -> Self {
        Self {
            playback,
            is_renewing: false,
        }
    }

    /// Returns the time until the next.
    pub fn round(&mut self, sink: &BaseSink) -> Span {
        let settings = self.playback.settings.lock().unwrap().clone();
        let (presence, fault, is_needed) = {
            let mut state = self.playback.state();
            let fault = state.session.as_ref().and_then(Session::fault);
            let fault = fault.filter(|_| self.playback.fatal_fault(&state).is_none());
            (
                state.presence,
                fault,
                state.needs_device(settings.idle_timeout),
            )
        };
        match (presence, fault) {
            (Presence::Open, Some(Fault::Changed)) => {
                self.is_renewing = true;
                self.let_go(sink, Presence::Lost, None);
                self.take_back(sink);
            }
            (Presence::Open, Some(Fault::Quirk(quirk))) => self.allow_for(sink, quirk),
            (_, Some(fault)) => self.let_go(sink, Presence::Lost, Some(fault.to_string())),
            (Presence::Open, None) if !is_needed => {
                if settings.keep_slow_device && self.wakes_slowly() {
                    // It is asked again after the next timeout, as a sound server's outputs change.
                    self.playback.state().last_sound = monotonic::now();
                } else {
                    self.let_go(sink, Presence::Idle, None);
                }
            }
            (Presence::Idle | Presence::Lost, None) if is_needed => self.take_back(sink),
            _ => {}
        }
        if self.playback.state().is_dozing() {
            DOZE
        } else {
            ROUND
        }
    }

    fn wakes_slowly(&self) -> bool {
        let state = self.playback.state();
        let is_known = (state.session.iter()).any(|session| session.setup.wakes_slowly);
        let name = state.device_name.clone();
        drop(state);
        is_known || device::may_be_routed_to_slow_output(&name)
    }

    fn allow_for(&self, sink: &BaseSink, quirk: Quirk) {
        gst::info!(
            CAT,
            obj = sink,
            "The device {}, and is set up for that",
            Fault::Quirk(quirk)
        );
        self.playback.change(sink, |state| {
            let session = state.session.as_mut()?;
            session.allow_for(quirk);
            state.transport.device_latency = session.span(session.setup.format.buffer);
            state.transport.last_start = monotonic::now();
            state.quirks.push(quirk);
            Some(())
        });
        self.playback.supervisor.wake();
    }

    fn let_go(&self, sink: &BaseSink, presence: Presence, cause: Option<String>) {
        gst::info!(
            CAT,
            obj = sink,
            "Letting go of the device: {presence:?}, {cause:?}"
        );
        let closed = self.playback.change(sink, |state| {
            let mut absent: Box<dyn Device> = Box::<Absent>::default();
            let last = match &mut state.session {
                Some(session) => {
                    let setup = absent.configure(&session.setup.format).ok()?;
                    session.move_to(absent, setup)
                }
                // Unless it is being set up just now.
                None => Some(std::mem::replace(state.device.as_mut()?, absent)),
            };
            state.presence = presence;
            if !self.is_renewing {
                state.news.push(News { presence, cause });
            }
            last
        });
        // Closing may take its time too, so no lock is held.
        drop(closed);
        self.playback.supervisor.wake();
    }

    fn take_back(&mut self, sink: &BaseSink) {
        let running = |state: &State| Some(state.session.as_ref()?.exchange.clone());
        let (exchange, wish): (_, Option<Wish>) = {
            let state = self.playback.state();
            (
                running(&state),
                state.session.as_ref().map(|session| session.wish),
            )
        };
        let Some((exchange, wish)) = exchange.zip(wish) else {
            return;
        };
        let was_renewing = std::mem::take(&mut self.is_renewing);
        let name = self.playback.state().device_name.clone();
        let opened = device::open(&name).and_then(|mut device| {
            let setup = wish.set_up(&mut *device)?;
            Ok((device, setup))
        });
        let is_narrower =
            (opened.iter()).any(|(_, setup)| setup.format.channels < wish.format.channels);
        let spare = self.playback.change(sink, |state| match opened {
            Ok((device, _)) if running(state).is_none_or(|own| !Arc::ptr_eq(&own, &exchange)) => {
                Some(device)
            }
            Ok((device, setup)) => {
                gst::info!(CAT, obj = sink, "The device runs again, with {setup:?}");
                state.device_caps = Some(caps::from_capabilities(&device.capabilities()));
                let absent = state.session.as_mut()?.move_to(device, setup);
                state.reroute();
                state.presence = Presence::Open;
                state.transport.last_start = monotonic::now();
                if !was_renewing {
                    state.news.push(News {
                        presence: Presence::Open,
                        cause: None,
                    });
                }
                absent
            }
            Err(why) => {
                gst::log!(CAT, obj = sink, "The device does not open: {why}");
                if state.presence == Presence::Idle || was_renewing {
                    state.lose_device(&why);
                }
                None
            }
        });
        drop(spare);
        if is_narrower {
            sink.sink_pad().push_event(gst::event::Reconfigure::new());
        }
        self.playback.supervisor.wake();
    }
}
