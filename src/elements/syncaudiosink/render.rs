//! The streaming thread: fills the ring, and waits for room in it or for its end.

use std::sync::MutexGuard;
use std::time::Duration;

use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_audio::prelude::*;

use super::imp::{State, SyncAudioSink};
use super::raw;
use super::session::Session;
use crate::dsp::sinc;
use crate::elements::common::element::{self, active_binding, signed};
use crate::elements::common::input::{Segment, Target, Timeline};
use crate::system::monotonic;
use crate::timing::seconds;

type Flow = Result<gst::FlowSuccess, gst::FlowError>;

/// Seconds that audio without timestamps waits to learn how soon it can start.
const HORIZON_PATIENCE: f64 = 0.2;
/// Nanoseconds.
const CONFIRMATION: i64 = 100_000_000;

impl SyncAudioSink {
    fn timelines(&self) -> Vec<Timeline> {
        let (volume, mute) = {
            let settings = self.settings.lock().unwrap();
            (settings.volume, f64::from(!settings.mute))
        };
        let own = [
            ("volume", Target::Volume, volume),
            ("mute", Target::Mute, mute),
        ];
        let mut timelines: Vec<Timeline> = (own.into_iter())
            .filter_map(|(name, target, current)| {
                Some(Timeline {
                    binding: active_binding(&*self.obj(), name)?,
                    target,
                    current,
                })
            })
            .collect();
        for (number, channel) in self.state.lock().unwrap().channels.iter().enumerate() {
            let (target, current) = (Target::Channel(number), channel.volume());
            timelines.extend(
                active_binding(&**channel, "volume").map(|binding| Timeline {
                    binding,
                    target,
                    current,
                }),
            );
        }
        timelines
    }

    pub(super) fn play(&self, buffer: &gst::Buffer) -> Flow {
        // The base class changes its segment for steps and instant changes of rate.
        let segment: Option<Segment> = self.obj().segment().downcast().ok();
        let first = {
            let mut state = self.state.lock().unwrap();
            state.segment.clone_from(&segment);
            state.transport.least_latency.is_none()
        };
        if first {
            let (_, live, least, _) = self.latency_range().unwrap_or_default();
            self.change(|state| {
                (state.transport.upstream_live, state.transport.least_latency) = (live, Some(least))
            });
        }
        let timelines = self.timelines();
        let chunk = (self
            .input
            .lock()
            .unwrap()
            .as_mut()
            .ok_or(gst::FlowError::NotNegotiated)?)
        .chunk(buffer, segment.as_ref(), &timelines);
        let mut chunk = chunk.map_err(|why| {
            gst::element_imp_error!(
                self,
                gst::StreamError::Format,
                ("Cannot play the audio: {why}")
            );
            gst::FlowError::Error
        })?;
        chunk.stamp = chunk.stamp.filter(|_| self.sync_clock().is_some());
        if chunk.stamp.is_none() && self.other_clock().is_some() {
            let deadline = monotonic::now() + HORIZON_PATIENCE;
            self.wait_until(|state| self.horizon(state).is_some() || monotonic::now() > deadline)?;
        }

        self.publish();
        let max_jitter = seconds(self.obj().alignment_threshold().nseconds() as i64);
        let mut state = self.state.lock().unwrap();
        let horizon = self.horizon(&state);
        let writer = &mut state
            .session
            .as_mut()
            .ok_or(gst::FlowError::NotNegotiated)?
            .writer;
        writer.max_jitter = max_jitter;
        writer.accept(chunk, horizon);
        // A buffer that is due soon cannot wait for the next to confirm its timestamp.
        writer.decide_before(
            horizon.map_or(i64::MIN, |horizon| horizon.saturating_add(CONFIRMATION)),
        );
        drop(state);
        self.wait_until(|state| self.pump(state))
    }

    /// Frames that the ring is filled to. When pulling, only what the device is about to need.
    fn fill_limit(&self, state: &State) -> usize {
        let frames =
            |session: &Session| match (self.puller.is_active(), state.transport.upstream_live) {
                (true, _) => 2 * session.segment,
                // Live audio comes a whole ring ahead, and must not wait for the device's next bite.
                (_, true) => session.ring + session.setup.format.buffer,
                _ => session.ring,
            };
        state.session.as_ref().map_or(0, frames) + sinc::TAPS
    }

    pub(super) fn pump(&self, state: &mut State) -> bool {
        let limit = self.fill_limit(state);
        state
            .session
            .as_mut()
            .is_none_or(|session| session.writer.pump(limit))
    }

    /// Prerolls on a gap, and lets upstream get no further ahead than audio would.
    pub(super) fn pass_gap(&self, gap: &gst::event::Gap) -> Flow {
        raw::preroll(self.obj().upcast_ref())?;
        let (start, duration) = gap.get();
        let ahead = {
            let mut state = self.state.lock().unwrap();
            let running =
                |time: gst::ClockTime| element::running_time(state.segment.as_ref()?, time);
            let (start, end) = (
                running(start),
                running(start.saturating_add(duration.unwrap_or_default())),
            );
            state.transport.gap_end = end;
            start
                .zip(Self::own_latency(&state))
                .map(|(start, latency)| start - signed(latency))
        };
        self.wait_for(ahead)
    }

    pub(super) fn wait_for_last_gap(&self) -> Flow {
        let end = self.state.lock().unwrap().transport.gap_end;
        self.wait_for(end)
    }

    fn wait_for(&self, running_time: Option<i64>) -> Flow {
        self.wait_until(|state| {
            let due = running_time.zip(self.sync_clock());
            due.is_none_or(|(time, clock)| {
                signed(clock.time()) >= time.saturating_add(self.schedule(state).zero)
            })
        })
    }

    /// Waits until the last sample has been heard.
    pub(super) fn drain(&self) -> Flow {
        if let Some(session) = &mut self.state.lock().unwrap().session {
            session.writer.finish();
        }
        self.wait_until(|state| {
            let flushed = state.transport.flushed;
            self.pump(state)
                && state
                    .session
                    .as_ref()
                    .is_none_or(|s| s.report().finished.max(flushed) >= s.writer.end())
        })
    }

    /// Looks at `done` every so often. Pausing blocks in here, and flushing ends it.
    fn wait_until(&self, mut done: impl FnMut(&mut State) -> bool) -> Flow {
        loop {
            let mut state = self.state.lock().unwrap();
            let failed = state
                .session
                .as_ref()
                .is_some_and(|session| session.fault().is_some());
            if failed {
                drop(state);
                self.report_fault();
                return Err(gst::FlowError::Error);
            }
            if done(&mut state) {
                return Ok(gst::FlowSuccess::Ok);
            }
            if state.unlocked {
                drop(state);
                self.obj().wait_preroll()?;
            } else if state.transport.playing {
                self.nap(state);
            } else {
                // An event can come while PAUSED, and the state change must not wait for it.
                drop(state);
                raw::preroll(self.obj().upcast_ref())?;
                self.nap(self.state.lock().unwrap());
            }
        }
    }

    fn nap(&self, state: MutexGuard<State>) {
        // Until a part of what is queued has gone, so that a drained ring is noticed at once.
        let parts = if self.puller.is_active() { 4 } else { 2 };
        let frames = |session: &Session| session.writer.queued().max(session.segment) / parts;
        let seconds = state
            .session
            .as_ref()
            .map_or(0.0, |session| session.seconds(frames(session)));
        let nap = Duration::from_secs_f64(seconds.min(0.1));
        drop(
            self.unlocking
                .wait_timeout_while(state, nap, |state| !state.unlocked)
                .unwrap(),
        );
    }
}
