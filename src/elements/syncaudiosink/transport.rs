//! When audio is due: gathers state, clock, latency and offsets into the device thread's schedule.

use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_base::prelude::*;

use super::imp::{State, SyncAudioSink};
use crate::dsp::sinc;
use crate::elements::common::element::signed;
use crate::playout::{Gains, Schedule, Timebase};
use crate::system::monotonic;
use crate::timing::{ClockEstimate, nanoseconds};

#[derive(Default)]
pub struct Transport {
    pub playing: bool,
    pub starts: u64,
    /// The base time with which playback last started.
    started_at: Option<gst::ClockTime>,
    pub flushed: u64,
    /// The pipeline's clock, as the supervisor last saw it.
    pub watched: Option<(gst::Clock, Option<ClockEstimate>)>,
    /// Whether a LATENCY event has come. Until then, a live stream is played with the least
    /// latency that this sink can do.
    pub latency_configured: bool,
    pub least_latency: Option<gst::ClockTime>,
    pub upstream_live: bool,
    /// The running time at which the last GAP event ends.
    pub gap_end: Option<i64>,
    /// Local time.
    pub last_start: f64,
    /// Seconds, as last reported.
    pub device_latency: f64,
    /// The card's time at running time zero and at the last pause, for when there is no syncing.
    unsynced: (i64, i64),
}

impl SyncAudioSink {
    /// The pipeline's clock, if audio is timed by it.
    pub(super) fn sync_clock(&self) -> Option<gst::Clock> {
        self.obj().clock().filter(|_| self.obj().is_sync())
    }

    /// The same, unless that is the card.
    pub(super) fn other_clock(&self) -> Option<gst::Clock> {
        self.sync_clock()
            .filter(|clock| clock != self.clock.upcast_ref::<gst::Clock>())
    }

    pub(super) fn set_playing(&self, playing: bool) {
        let (now, base_time) = (signed(self.clock.time()), self.obj().base_time());
        self.change(|State { transport, .. }| {
            let (zero, paused_at) = &mut transport.unsynced;
            if playing && !transport.playing {
                *zero += now - *paused_at;
            }
            *paused_at = now;
            // A live pipeline says PLAYING a second time, once it has prerolled.
            if playing && (!transport.playing || transport.started_at != base_time) {
                (transport.starts, transport.last_start) = (transport.starts + 1, monotonic::now());
                if !transport.upstream_live && self.other_clock().is_none() {
                    self.clock.expect_setback();
                }
            }
            (transport.playing, transport.started_at) = (playing, base_time);
        });
        self.supervisor.wake();
    }

    pub(super) fn flush(&self) {
        let now = signed(self.clock.time());
        self.change(|state| {
            state.transport.flushed = state
                .session
                .as_mut()
                .map_or(0, |session| session.writer.flush());
            state.transport.starts += 1;
            (state.transport.unsynced, state.transport.gap_end) = ((now, now), None);
        });
    }

    pub(super) fn publish(&self) {
        self.change(|_| ());
    }

    /// Changes the state, and tells the device thread what follows from it.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock().unwrap();
        let result = change(&mut state);
        if let Some(session) = &state.session {
            let schedule = self.schedule(&state);
            *session.exchange.schedule.lock().unwrap() = schedule;
        }
        result
    }

    pub(super) fn schedule(&self, state: &State) -> Schedule {
        let (sink, transport) = (self.obj(), &state.transport);
        let timebase = self.other_clock().map_or(Timebase::Card, |clock| {
            let watched = transport
                .watched
                .as_ref()
                .filter(|(watched, _)| *watched == clock);
            Timebase::Other(watched.and_then(|(_, estimate)| *estimate))
        });
        let latency = transport
            .least_latency
            .filter(|_| !transport.latency_configured)
            .unwrap_or(sink.latency());
        let zero = match self.sync_clock() {
            Some(_) => signed(sink.base_time().unwrap_or_default())
                .saturating_add(signed(latency))
                .saturating_add(sink.ts_offset())
                .saturating_sub(signed(sink.render_delay())),
            None => transport.unsynced.0,
        };

        let mut gains = Gains::default();
        for (gain, &from) in std::iter::zip(&mut gains.0, &state.route) {
            *gain = state
                .channels
                .get(from)
                .map_or(1.0, |channel| channel.volume());
        }
        let settings = self.settings.lock().unwrap();
        (gains.0[Gains::VOLUME], gains.0[Gains::MUTE]) =
            (settings.volume, f64::from(!settings.mute));
        Schedule {
            playing: transport.playing,
            starts: transport.starts,
            flushed: transport.flushed,
            timebase,
            zero,
            gains,
        }
    }

    /// The running time before which audio is too late, once the device thread knows it.
    pub(super) fn horizon(&self, state: &State) -> Option<i64> {
        let session = state.session.as_ref()?;
        let (report, zero) = (
            session.report(),
            session.exchange.schedule.lock().unwrap().zero,
        );
        Some(
            report
                .horizon
                .filter(|_| report.starts == state.transport.starts)?
                .saturating_sub(zero),
        )
    }

    /// What the ring, the resampler and the device add to upstream's latency.
    pub(super) fn own_latency(state: &State) -> Option<gst::ClockTime> {
        let session = state.session.as_ref()?;
        let seconds =
            session.seconds(session.ring + sinc::LOOKAHEAD) + state.transport.device_latency;
        Some(gst::ClockTime::from_nseconds(nanoseconds(seconds) as u64))
    }

    /// Whether the sink syncs, whether upstream is live, and the least and most latency.
    pub(super) fn latency_range(
        &self,
    ) -> Option<(bool, bool, gst::ClockTime, Option<gst::ClockTime>)> {
        // The base class asks upstream, and adds `render-delay`.
        let (live, upstream_live, min, max) = self.obj().query_latency().ok()?;
        if !(live && upstream_live) {
            // Audio that is not live can be had early. Asking for `render-delay` as latency would
            // undo it against the clock, and so against other pipelines.
            return Some((live, upstream_live, gst::ClockTime::ZERO, max));
        }
        let own = Self::own_latency(&self.state.lock().unwrap())?;
        Some((
            live,
            upstream_live,
            min.unwrap_or_default().saturating_add(own),
            max.map(|max| max.saturating_add(own)),
        ))
    }
}
