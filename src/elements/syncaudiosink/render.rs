//! The streaming thread: fills the ring, and waits for room in it or for its end.

use std::sync::{Arc, Mutex, MutexGuard};

use gst::prelude::*;
use gst_audio::prelude::*;
use gst_base::BaseSink;

use super::head_start;
use super::playback::{Playback, sync_clock};
use super::presence::Presence;
use super::session::Session;
use super::state::State;
use crate::elements::common::base_sink;
use crate::elements::common::controlled::active_binding;
use crate::elements::common::element::{self, instant, signed, span};
use crate::elements::common::input::{Input, Segment, Target, Timeline};
use crate::system::monotonic;
use crate::timing::{Span, seconds};

type Flow = Result<gst::FlowSuccess, gst::FlowError>;

/// How long audio without timestamps waits to learn how soon it can start.
const HORIZON_PATIENCE: Span = Span::from_millis(200);
/// A buffer that is due this soon cannot wait for the next to confirm its timestamp.
const CONFIRMATION: Span = Span::from_millis(100);
const LONGEST_NAP: Span = Span::from_millis(100);
/// How long a preroll waits for the device to run, and how often it looks.
const DEVICE_PATIENCE: Span = Span::SECOND;
const DEVICE_POLL: Span = Span::from_millis(2);
/// Less than the last bit of 16 is no sound.
const SILENT: f64 = 2e-5;

pub struct Renderer {
    playback: Arc<Playback>,
    /// Present once there are caps.
    pub input: Mutex<Option<Input>>,
}

impl Renderer {
    pub fn new(playback: Arc<Playback>) -> Self {
        Self {
            playback,
            input: Mutex::default(),
        }
    }

    fn timelines(&self, sink: &BaseSink) -> Vec<Timeline> {
        let timeline = |object: &gst::Object, property: &str, target: Target, current: f64| {
            let binding = active_binding(object, property)?;
            Some(Timeline {
                binding,
                target,
                current,
            })
        };
        let own = {
            let settings = self.playback.settings.lock().unwrap();
            [
                ("volume", Target::Volume, settings.volume),
                ("mute", Target::Mute, f64::from(!settings.mute)),
            ]
        };
        let own =
            own.map(|(name, target, current)| timeline(sink.upcast_ref(), name, target, current));
        let state = self.playback.state();
        let of_channels = state.channels.iter().enumerate().map(|(number, channel)| {
            timeline(
                channel.upcast_ref(),
                "volume",
                Target::Channel(number),
                channel.volume(),
            )
        });
        own.into_iter().chain(of_channels).flatten().collect()
    }

    /// Makes sure that the pipeline's start finds the device running, and leaves it time.
    pub fn get_ready(&self, sink: &BaseSink) {
        let is_live = element::is_upstream_live(sink.sink_pad());
        let pipeline =
            head_start::hurried_pipeline(sink, &self.playback.clock).filter(|_| !is_live);
        let mut state = self.playback.state();
        state.last_sound = monotonic::now();
        self.playback.custodian.wake();
        let deadline = monotonic::now() + DEVICE_PATIENCE;
        let is_known = |session: &Session| session.report().knows_card;
        while !state.unlocked
            && monotonic::now() < deadline
            && (state.presence == Presence::Idle
                || (pipeline.is_some() && !state.session.as_ref().is_none_or(is_known)))
        {
            let unlocking = &self.playback.unlocking;
            (state, _) = unlocking
                .wait_timeout(state, DEVICE_POLL.to_duration())
                .unwrap();
        }
        let measured = state
            .session
            .as_ref()
            .map(|session| session.report().device_latency);
        let need = Span::from_seconds(measured.unwrap_or(0.0)).max(state.transport.device_latency);
        let ring = (state.session.as_ref()).map_or(Span::ZERO, |own| own.span(own.ring()));
        drop(state);
        let early = span(sink.render_delay()) - Span::from_nanos(sink.ts_offset().min(0));
        pipeline.inspect(|pipeline| head_start::give(pipeline, need + early, ring));
    }

    pub fn play(&self, audio_sink: &gst_audio::AudioBaseSink, buffer: &gst::Buffer) -> Flow {
        let sink: &BaseSink = audio_sink.upcast_ref();
        let playback = &self.playback;
        // The base class changes its segment for steps and instant changes of rate.
        let segment: Option<Segment> = sink.segment().downcast().ok();
        let (is_first, route) = {
            let mut state = playback.state();
            // The buffer at which a step ends comes a second time.
            if state.transport.is_stepping {
                return Ok(gst::FlowSuccess::Ok);
            }
            state.segment.clone_from(&segment);
            state.transport.gap_end = None;
            (state.transport.least_latency.is_none(), state.route.clone())
        };
        if is_first {
            let latency = playback.latency(sink).unwrap_or_default();
            playback.change(sink, |state| {
                state.transport.upstream_live = latency.upstream_live;
                state.transport.least_latency = Some(latency.least);
            });
        }
        let timelines = self.timelines(sink);
        let chunk = {
            let mut input = self.input.lock().unwrap();
            let input = input.as_mut().ok_or(gst::FlowError::NotNegotiated)?;
            input.route = route;
            input.chunk(buffer, segment.as_ref(), &timelines)
        };
        let mut chunk = chunk.map_err(|why| why.report(sink.upcast_ref()))?;
        chunk.stamp = chunk.stamp.filter(|_| sync_clock(sink).is_some());
        if chunk.stamp.is_none() && playback.other_clock(sink).is_some() {
            let deadline = monotonic::now() + HORIZON_PATIENCE;
            self.wait_until(sink, |state| {
                state.horizon().is_some() || monotonic::now() > deadline
            })?;
        }

        playback.publish(sink);
        let max_jitter = seconds(signed(audio_sink.alignment_threshold()));
        let mut state = playback.state();
        state.applied.mark(&mut chunk.baked);
        let horizon = state.horizon();
        let is_audible = playback
            .schedule(sink, &state)
            .gains
            .is_audible(chunk.baked);
        let session = state
            .session
            .as_mut()
            .ok_or(gst::FlowError::NotNegotiated)?;
        session.writer.max_jitter = max_jitter;
        let is_sound = is_audible && chunk.samples.iter().any(|sample| sample.abs() > SILENT);
        session.writer.accept(chunk, horizon);
        let soon = horizon.map(|horizon| horizon.saturating_add(CONFIRMATION.nanos()));
        session.writer.decide_before(soon.unwrap_or(i64::MIN));
        if session.writer.is_in_doubt() {
            playback.supervisor.wake();
        }
        if is_sound {
            state.sound_end = session.writer.end();
            state.last_sound = monotonic::now();
            if state.presence == Presence::Idle {
                playback.custodian.wake();
            }
        }
        drop(state);
        self.wait_until(sink, State::pump)
    }

    /// Prerolls on a gap, and lets upstream get no further ahead than audio would.
    pub fn pass_gap(&self, sink: &BaseSink, gap: &gst::event::Gap) -> Flow {
        if !self.playback.state().transport.playing {
            self.get_ready(sink);
        }
        base_sink::preroll(sink)?;
        let (start, duration) = gap.get();
        let mut state = self.playback.state();
        let running = |time: gst::ClockTime| element::running_time(state.segment.as_ref()?, time);
        let end = running(start.saturating_add(duration.unwrap_or_default()));
        let ahead = (running(start).zip(state.own_latency()))
            .map(|(start, latency)| start - latency.nanos());
        state.transport.gap_end = end;
        if let Some(session) = &mut state.session {
            session.writer.rest();
        }
        drop(state);
        self.wait_for(sink, ahead)
    }

    /// Waits until the stream has been heard to its end.
    pub fn finish(&self, sink: &BaseSink) -> Flow {
        self.drain(sink)?;
        let end = self.playback.state().transport.gap_end;
        self.wait_for(sink, end)?;
        let is_all_late = |session: &Session| {
            let late = session.report().counts.late_frames;
            late > 0 && late - session.writer.late_frames >= session.writer.end()
        };
        let nothing_played = self
            .playback
            .state()
            .session
            .as_ref()
            .is_some_and(is_all_late);
        if nothing_played {
            self.playback.warn_of_late_audio(sink);
        }
        Ok(gst::FlowSuccess::Ok)
    }

    fn wait_for(&self, sink: &BaseSink, running_time: Option<i64>) -> Flow {
        self.wait_until(sink, |state| {
            running_time
                .zip(sync_clock(sink))
                .is_none_or(|(time, clock)| {
                    instant(clock.time())
                        >= self.playback.schedule(sink, state).zero + Span::from_nanos(time)
                })
        })
    }

    /// Waits until the last sample has been heard.
    pub fn drain(&self, sink: &BaseSink) -> Flow {
        if let Some(session) = &mut self.playback.state().session {
            session.writer.finish();
        }
        self.wait_until(sink, |state| {
            let flushed = state.transport.flushed;
            let is_heard =
                |session: &Session| session.report().finished.max(flushed) >= session.writer.end();
            state.pump() && state.session.as_ref().is_none_or(is_heard)
        })
    }

    /// Looks at `done` every so often. Pausing blocks in here, and flushing ends it.
    fn wait_until(&self, sink: &BaseSink, mut done: impl FnMut(&mut State) -> bool) -> Flow {
        loop {
            let mut state = self.playback.state();
            if self.playback.fatal_fault(&state).is_some() {
                drop(state);
                self.playback.report_fault(sink);
                return Err(gst::FlowError::Error);
            }
            if state.session.as_ref().and_then(Session::fault).is_some() {
                self.playback.custodian.wake();
            }
            if done(&mut state) || state.transport.is_stepping {
                return Ok(gst::FlowSuccess::Ok);
            }
            if state.unlocked {
                drop(state);
                sink.wait_preroll()?;
            } else if state.transport.playing {
                self.nap(state);
            } else {
                // An event can come while PAUSED, and the state change must not wait for it.
                drop(state);
                base_sink::preroll(sink)?;
                self.nap(self.playback.state());
            }
        }
    }

    fn nap(&self, state: MutexGuard<State>) {
        // Until a part of what is queued has gone, so that a drained ring is noticed at once.
        let parts = if state.is_pulling { 4 } else { 2 };
        let part = |session: &Session| {
            session.span(session.writer.queued().max(session.segment()) / parts)
        };
        let nap = state
            .session
            .as_ref()
            .map_or(Span::ZERO, part)
            .min(LONGEST_NAP);
        let unlocking = &self.playback.unlocking;
        drop(
            unlocking
                .wait_timeout_while(state, nap.to_duration(), |state| !state.unlocked)
                .unwrap(),
        );
    }
}
