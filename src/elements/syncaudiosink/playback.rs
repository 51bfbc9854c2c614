//! The device and its ring, and when their audio is due: state, clock, latency and offsets become
//! the device thread's schedule.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Condvar, Mutex, MutexGuard};

use gst::prelude::*;
use gst_base::BaseSink;
use gst_base::prelude::*;
use once_cell::sync::Lazy;

use super::presence::Presence;
use super::properties::Settings;
use super::session::{Session, Sizes, Wish};
use super::state::State;
use super::transport::Transport;
use super::{caps, head_start};
use crate::device::{self, absent::Absent};
use crate::elements::common::element::{self, clock_time, instant, span};
use crate::elements::common::line_clock::LineClock;
use crate::playout::device::{Device, Fault};
use crate::playout::{Gains, Schedule, Timebase};
use crate::system::monotonic;
use crate::system::worker::Worker;
use crate::timing::Span;

pub static CAT: Lazy<gst::DebugCategory> =
    Lazy::new(|| element::debug_category("syncaudiosink", "Exact audio sink"));

/// The sink's answer to a latency query.
#[derive(Default)]
pub struct Latency {
    pub syncs: bool,
    pub upstream_live: bool,
    pub least: gst::ClockTime,
    pub most: Option<gst::ClockTime>,
}

/// `state` is locked before `settings`. Neither lock is the device thread's.
pub struct Playback {
    pub settings: Mutex<Settings>,
    state: Mutex<State>,
    /// Signals that `unlocked` was set.
    pub unlocking: Condvar,
    /// The card's own.
    pub clock: LineClock,
    pub supervisor: Worker,
    pub custodian: Worker,
    fault_is_posted: AtomicBool,
}

/// The pipeline's clock, if audio is timed by it.
pub fn sync_clock(sink: &BaseSink) -> Option<gst::Clock> {
    sink.clock().filter(|_| sink.is_sync())
}

impl Playback {
    pub fn new() -> Self {
        Self {
            settings: Mutex::default(),
            state: Mutex::default(),
            unlocking: Condvar::new(),
            clock: LineClock::new(head_start::CLOCK_NAME),
            supervisor: Worker::default(),
            custodian: Worker::default(),
            fault_is_posted: AtomicBool::default(),
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn reconnects(&self) -> bool {
        self.settings.lock().unwrap().reconnect
    }

    pub fn open(&self, sink: &BaseSink) -> bool {
        let name = self.settings.lock().unwrap().device.clone();
        let Err(error) = self.open_device(sink, &name) else {
            return true;
        };
        let (code, advice) = match error.kind() {
            ErrorKind::ResourceBusy => (gst::ResourceError::Busy, "close the program that uses it"),
            ErrorKind::PermissionDenied => {
                (gst::ResourceError::NotAuthorized, "join the group 'audio'")
            }
            ErrorKind::Unsupported => (gst::ResourceError::Settings, "use that instead"),
            _ => (
                gst::ResourceError::OpenWrite,
                "'audiosync devices' lists those there are",
            ),
        };
        gst::element_error!(
            sink,
            code,
            ("Cannot open audio device '{name}': {error}; {advice}")
        );
        false
    }

    fn open_device(&self, sink: &BaseSink, name: &str) -> io::Result<()> {
        let (device, failure): (Box<dyn Device>, _) = match device::open(name) {
            Ok(device) => (device, None),
            Err(why) if self.reconnects() && device::may_come(name, &why) => {
                (Box::<Absent>::default(), Some(why))
            }
            Err(why) => return Err(why),
        };
        let caps = caps::from_capabilities(&device.capabilities());
        gst::debug!(CAT, obj = sink, "'{name}' takes {caps}");
        let mut state = self.state();
        state.device_caps = Some(caps);
        state.device = Some(device);
        state.device_name = name.to_owned();
        state.last_sound = monotonic::now();
        state.presence = Presence::Open;
        failure.inspect(|why| state.lose_device(why));
        Ok(())
    }

    pub fn close(&self, sink: &BaseSink) -> bool {
        gst::debug!(CAT, obj = sink, "Closing the device");
        self.custodian.stop();
        let mut state = self.state();
        state.device = None;
        state.device_caps = None;
        state.news.clear();
        true
    }

    fn start_session(&self, caps: &gst::Caps, sizes: Sizes) -> io::Result<Session> {
        let info = gst_audio::AudioInfo::from_caps(caps).map_err(io::Error::other)?;
        let wish = Wish::new(&info, sizes).map_err(io::Error::other)?;
        let device = self.state().device.take();
        let mut device = device.ok_or_else(|| io::Error::other("it is not open"))?;
        let setup = match wish.set_up(&mut *device) {
            Ok(setup) => setup,
            Err(why) if self.reconnects() => {
                self.state().lose_device(&why);
                device = Box::<Absent>::default();
                wish.set_up(&mut *device)?
            }
            Err(why) => {
                self.state().device = Some(device);
                return Err(why);
            }
        };
        // A device that is yet to come may want mono on both of its sides.
        let least = if self.state().presence == Presence::Open {
            1
        } else {
            2
        };
        let channels = caps::route(&info, &setup).len().max(least);
        Session::start(device, wish, setup, channels, self.clock.estimate())
    }

    pub fn acquire(&self, sink: &BaseSink, caps: &gst::Caps, sizes: Sizes) -> bool {
        let mut session = match self.start_session(caps, sizes) {
            Ok(session) => session,
            Err(why) => {
                let name = self.state().device_name.clone();
                gst::element_error!(
                    sink,
                    gst::ResourceError::Settings,
                    ("Cannot set up audio device '{name}': {why}"),
                    ["{caps}"]
                );
                return false;
            }
        };
        gst::info!(
            CAT,
            obj = sink,
            "The device runs with {:?}, behind a ring of {}",
            session.setup,
            session.span(session.ring())
        );
        let exchange = session.exchange.clone();
        let card_clock = move || exchange.report.lock().unwrap().card_clock;
        self.clock.follow(Some(Box::new(card_clock)));
        self.fault_is_posted.store(false, Ordering::Relaxed);
        self.change(sink, |state| {
            state.transport.flushed = 0;
            state.sound_end = 0;
            state.transport.device_latency = session.span(session.setup.format.buffer);
            session.writer.next_time = state.last_end;
            state.session = Some(session);
        });
        true
    }

    pub fn release(&self, sink: &BaseSink) -> bool {
        let Some(session) = self.state().session.take() else {
            return true;
        };
        self.clock.follow(None);
        let report = session.report();
        let end = session.writer.next_time;
        gst::debug!(
            CAT,
            obj = sink,
            "Stopping the device, after {:?}",
            report.counts
        );
        let device = session.stop();
        let mut state = self.state();
        state.last_report = report;
        state.last_end = end;
        state.device = device;
        true
    }

    /// Forgets the stream that was played.
    pub fn reset(&self, sink: &BaseSink) {
        self.change(sink, |state| {
            state.transport = Transport::default();
            state.segment = None;
            state.last_end = 0;
        });
    }

    /// The pipeline's clock, if audio is timed by it and it is not the card's.
    pub fn other_clock(&self, sink: &BaseSink) -> Option<gst::Clock> {
        sync_clock(sink).filter(|clock| clock != self.clock.upcast_ref::<gst::Clock>())
    }

    pub fn set_playing(&self, sink: &BaseSink, playing: bool) {
        let card_time = instant(self.clock.time());
        let base_time = sink.base_time();
        let other_clock = self.other_clock(sink);
        let clock = other_clock
            .as_ref()
            .map_or("the card".into(), |clock| clock.name());
        gst::debug!(
            CAT,
            obj = sink,
            "Playing: {playing}, by {clock} from {}",
            base_time.display()
        );
        self.change(sink, |State { transport, .. }| {
            let starts = transport.set_playing(playing, base_time, card_time, monotonic::now());
            if starts && !transport.upstream_live && other_clock.is_none() {
                self.clock.expect_setback();
            }
        });
    }

    pub fn flush(&self, sink: &BaseSink) {
        let card_time = instant(self.clock.time());
        self.change(sink, |state| {
            let flushed = state.session.as_mut().map(|session| session.writer.flush());
            state.transport.flush(flushed.unwrap_or(0), card_time);
        });
    }

    pub fn publish(&self, sink: &BaseSink) {
        self.change(sink, |_| ());
    }

    /// Changes the state, and tells the device thread what follows from it.
    pub fn change<T>(&self, sink: &BaseSink, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let result = change(&mut state);
        if let Some(session) = &state.session {
            let schedule = self.schedule(sink, &state);
            let last = std::mem::replace(&mut *session.exchange.schedule.lock().unwrap(), schedule);
            if (last.playing, last.starts, last.zero)
                != (schedule.playing, schedule.starts, schedule.zero)
            {
                session.stir();
            }
        }
        result
    }

    pub fn schedule(&self, sink: &BaseSink, state: &State) -> Schedule {
        let transport = &state.transport;
        let timebase = self.other_clock(sink).map_or(Timebase::Card, |clock| {
            let watched = (transport.watched.as_ref()).filter(|(watched, _)| *watched == clock);
            Timebase::Other(watched.and_then(|(_, estimate)| *estimate))
        });
        let latency = transport
            .least_latency
            .filter(|_| !transport.latency_configured)
            .unwrap_or(sink.latency());
        let offset =
            Span::from_nanos(sink.ts_offset()) + state.group_shift - span(sink.render_delay());
        let zero = match sync_clock(sink) {
            Some(_) => instant(sink.base_time().unwrap_or_default()) + span(latency) + offset,
            None => transport.unsynced_zero,
        };

        let mut gains = state.group_sound.gains(state.plays_stereo());
        for (gain, &from) in std::iter::zip(&mut gains.factors, &state.route) {
            *gain = from
                .and_then(|from| state.channels.get(from))
                .map_or(1.0, |channel| channel.volume());
        }
        let settings = self.settings.lock().unwrap();
        gains.factors[Gains::VOLUME] = settings.volume;
        gains.factors[Gains::MUTE] = f64::from(!settings.mute);
        Schedule {
            playing: transport.playing,
            starts: transport.starts,
            flushed: transport.flushed,
            timebase,
            zero,
            gains,
            always_fades: false,
        }
    }

    /// The stream time that is being heard, during a GAP event. The base class does not see those.
    pub fn position_in_gap(&self, sink: &BaseSink) -> Option<gst::ClockTime> {
        let state = self.state();
        let end = Span::from_nanos(state.transport.gap_end?);
        let zero = self.schedule(sink, &state).zero;
        let segment = state.segment.clone()?;
        let playing = state.transport.playing;
        drop(state);
        let running = match sync_clock(sink).filter(|_| playing) {
            Some(clock) => instant(clock.time()) - zero,
            None => span(sink.start_time()?) - (zero - instant(sink.base_time()?)),
        };
        segment.to_stream_time(segment.position_from_running_time(clock_time(running.min(end))))
    }

    pub fn latency(&self, sink: &BaseSink) -> Option<Latency> {
        // The base class asks upstream, and adds `render-delay`.
        let (syncs, upstream_live, least, most) = sink.query_latency().ok()?;
        let mut latency = Latency {
            syncs,
            upstream_live,
            least: gst::ClockTime::ZERO,
            most,
        };
        // Audio that is not live can be had early. Asking for `render-delay` as latency would undo
        // it against the clock, and so against other pipelines.
        if syncs && upstream_live {
            let own = clock_time(self.state().own_latency()?);
            latency.least = least.unwrap_or_default().saturating_add(own);
            latency.most = most.map(|most| most.saturating_add(own));
        }
        Some(latency)
    }

    /// The device's fault, unless the custodian is going to mend it.
    pub fn fatal_fault(&self, state: &State) -> Option<Fault> {
        let session = state.session.as_ref()?;
        let fault = session.fault()?;
        let is_mended = session.can_move()
            && (matches!(fault, Fault::Changed | Fault::Quirk(_)) || self.reconnects());
        (!is_mended).then_some(fault)
    }

    /// Posts the device's failure, which must come before a flow error is passed upstream.
    ///
    /// Two threads may both post it. Under a lock, a handler that stops the sink could deadlock.
    pub fn report_fault(&self, sink: &BaseSink) {
        let fault = self.fatal_fault(&self.state());
        if let Some(fault) = fault.filter(|_| !self.fault_is_posted.load(Ordering::Acquire)) {
            let device = self.state().device_name.clone();
            gst::element_error!(
                sink,
                gst::ResourceError::Write,
                ("Audio device '{device}' {fault}")
            );
            self.fault_is_posted.store(true, Ordering::Release);
        }
    }

    pub fn warn_of_late_audio(&self, sink: &BaseSink) {
        let offset = Span::from_nanos(sink.ts_offset());
        let cause = match self.latency(sink).filter(|latency| latency.upstream_live) {
            Some(_) if offset < Span::ZERO => format!(
                "ts-offset is {offset:.0}, and live audio cannot be played before it arrives; raise \
                 buffer-time or the pipeline's latency by as much"
            ),
            Some(Latency { least, .. }) if sink.latency() < least => format!(
                "the pipeline's latency is {:.0}, but {:.0} are needed; answer LATENCY messages \
                 with gst_bin_recalculate_latency()",
                span(sink.latency()),
                span(least)
            ),
            _ if offset < Span::ZERO => format!("ts-offset is {offset:.0}"),
            _ => {
                "upstream is too slow, or the base time is not ahead by the device's buffer; raise \
                  buffer-time or the pipeline's delay property, or set sync=false"
                    .to_owned()
            }
        };
        gst::element_warning!(
            sink,
            gst::CoreError::Clock,
            ("Audio comes too late and is dropped: {cause}")
        );
    }
}
