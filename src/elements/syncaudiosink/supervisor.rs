//! The thread that does what the device thread must not: read other clocks, which may block, post
//! messages, and log.

use std::sync::Arc;

use gst::prelude::*;
use gst_base::BaseSink;
use gst_base::prelude::*;

use super::channel::Channel;
use super::playback::{CAT, Playback};
use super::presence::News;
use super::session::{DOZE, Session};
use super::steadiness::{Steadiness, SteadinessJudge};
use crate::elements::common::clock_watch::ClockWatch;
use crate::elements::common::element::{clock_time, span};
use crate::elements::common::line_clock::LineClock;
use crate::playout::Report;
use crate::playout::device::Quirk;
use crate::system::monotonic;
use crate::timing::{LocalTime, Span};

/// Between two rounds: at most, while properties follow timelines, and at least.
const ROUND: Span = Span::from_millis(100);
const TIMELINE_ROUND: Span = Span::from_millis(20);
const SHORTEST_ROUND: Span = Span::from_millis(1);
/// A buffer that is due this soon cannot wait for the next round.
const BEFORE_NEXT_ROUND: Span = Span::from_millis(150);
/// How often the device's latency and the lateness of audio are judged.
const REVIEW: Span = Span::from_millis(250);
/// Reviews in a row with late audio before the user is warned.
const LATE_REVIEWS: u32 = 4;
/// The device's latency must fall or rise by more than this to be announced.
const LATENCY_SLACK: std::ops::Range<Span> = Span::from_millis(-5)..Span::from_micros(1500);

pub struct Supervisor {
    playback: Arc<Playback>,
    clock: ClockWatch,
    last_review: LocalTime,
    last_statistics: LocalTime,
    /// Seconds, since the last review.
    highest_latency: f64,
    late_frames: u64,
    late_reviews: u32,
    steadiness: SteadinessJudge,
    group_shift: Span,
    offset_too_large: bool,
    logged: Report,
}

impl Supervisor {
    pub fn new(playback: Arc<Playback>) -> Self {
        Self {
            playback,
            clock: ClockWatch::default(),
            last_review: LocalTime::LONG_AGO,
            last_statistics: LocalTime::LONG_AGO,
            highest_latency: 0.0,
            late_frames: 0,
            late_reviews: 0,
            steadiness: SteadinessJudge::default(),
            group_shift: Span::ZERO,
            offset_too_large: false,
            logged: Report::default(),
        }
    }

    /// Returns the time until the next.
    pub fn round(&mut self, sink: &BaseSink) -> Span {
        let clock = self.playback.other_clock(sink);
        let round = self.longest_pause();
        let mut pause = self
            .clock
            .read(clock.as_ref())
            .map_or(round, |pause| pause.min(round));
        let estimate = clock.as_ref().and_then(|clock| self.clock.estimate(clock));
        let (report, playing) = self.playback.change(sink, |state| {
            // Another sink's clock is set back as it starts.
            let is_starting = monotonic::now() - state.transport.last_start < ROUND;
            if is_starting && clock.as_ref().is_some_and(|clock| clock.is::<LineClock>()) {
                pause = SHORTEST_ROUND;
            }
            state.transport.watched = clock.map(|clock| (clock, estimate));
            if let Some((horizon, session)) = state.horizon().zip(state.session.as_mut()) {
                session
                    .writer
                    .decide_before(horizon.saturating_add(BEFORE_NEXT_ROUND.nanos()));
                state.pump();
            }
            (
                state.session.as_ref().map(Session::report),
                state.transport.playing,
            )
        });
        self.playback.report_fault(sink);
        self.tell_of_device(sink);
        let report = report.unwrap_or_default();
        self.log(sink, &report);
        self.review(sink, &report);
        if !playing {
            return round;
        }
        if self.follow_timelines(sink) {
            pause = pause.min(TIMELINE_ROUND);
        }
        self.post_statistics(sink)
            .map_or(pause, |next| next.min(pause))
    }

    fn longest_pause(&self) -> Span {
        let state = self.playback.state();
        let is_steady = monotonic::now() - state.transport.last_start > Span::SECOND
            && (state.session.iter()).any(|session| !session.writer.is_in_doubt());
        match is_steady {
            _ if state.is_dozing() => DOZE,
            true => REVIEW,
            false => ROUND,
        }
    }

    fn tell_of_device(&self, sink: &BaseSink) {
        let mut state = self.playback.state();
        if state.session.as_ref().and_then(Session::fault).is_some() {
            self.playback.custodian.wake();
        }
        let news = std::mem::take(&mut state.news);
        let quirks = std::mem::take(&mut state.quirks);
        let device = state.device_name.clone();
        drop(state);
        for quirk in quirks {
            if let Quirk::Rate(rate) = quirk {
                gst::element_warning!(
                    sink,
                    gst::ResourceError::Settings,
                    ("Audio device '{device}' runs at about {rate} Hz, and not at the rate that it agreed to. The audio is converted to that")
                );
            }
        }
        for News { presence, cause } in news {
            if let Some(cause) = cause {
                gst::element_warning!(
                    sink,
                    gst::ResourceError::Write,
                    ("Audio device '{device}' {cause}. It plays again when it is back")
                );
            }
            let fields = gst::Structure::builder("syncaudiosink-device")
                .field("device", &device)
                .field("state", presence.name());
            let _ = sink.post_message(
                gst::message::Element::builder(fields.build())
                    .src(sink)
                    .build(),
            );
        }
    }

    /// Says why it is silent or stutters, if it cannot make sense of the clock or of the device.
    fn review_timing(&mut self, sink: &BaseSink, report: &Report) {
        let mut state = self.playback.state();
        let has_audio = state.transport.playing
            && (state.session.iter()).any(|session| session.writer.queued() > 0);
        let watched = state.transport.watched.clone();
        let device = state.device_name.clone();
        let is_clock_known = (watched.iter()).all(|(_, estimate)| estimate.is_some());
        let steadiness = (self.steadiness).review(
            report.counts,
            has_audio,
            is_clock_known && report.knows_card,
        );
        if std::mem::replace(&mut state.steadiness, steadiness) == steadiness
            || steadiness == Steadiness::Steady
        {
            return;
        }
        drop(state);
        let has_jumped = self.steadiness.has_jumped;
        let cause = match watched.filter(|_| report.knows_card) {
            _ if steadiness == Steadiness::Underruns => format!(
                "audio device '{device}' keeps running out of audio; relieve the machine, or raise latency-time"
            ),
            Some((clock, _)) if !has_jumped => format!(
                "the pipeline's clock '{}' stands still, or runs more than 1% off; give the pipeline another",
                clock.name()
            ),
            Some((clock, _)) => format!(
                "the pipeline's clock '{}' or the position of audio device '{device}' keeps jumping; try another of either",
                clock.name()
            ),
            None => format!(
                "audio device '{device}' reports no steady position; 'audiosync devices' lists better ones"
            ),
        };
        gst::element_warning!(
            sink,
            gst::CoreError::Clock,
            ("Audio cannot be played on time: {cause}")
        );
    }

    /// Tells what the device thread has done since the last round.
    fn log(&mut self, sink: &BaseSink, report: &Report) {
        let before = std::mem::replace(&mut self.logged, *report);
        let counts = report.counts;
        if counts.underruns > before.counts.underruns {
            gst::warning!(
                CAT,
                obj = sink,
                "Underrun {}: the device ran dry after {} without audio, and is restarted",
                counts.underruns,
                counts.last_starvation
            );
        }
        if counts.jumps > before.counts.jumps {
            gst::info!(
                CAT,
                obj = sink,
                "Jump {}: the audio was {} late, too much to slew, so it fades to its place",
                counts.jumps,
                counts.last_jump
            );
        }
        if let Some(late @ 1..) = counts.late_frames.checked_sub(before.counts.late_frames) {
            gst::debug!(
                CAT,
                obj = sink,
                "{late} frames were past their time, and are dropped"
            );
        }
        if report.resampling != before.resampling {
            gst::debug!(
                CAT,
                obj = sink,
                "Resampling: {}; the card runs at {:+.1} ppm, and its place is known to {:.1} µs",
                report.resampling,
                report.ppm,
                1e6 * report.uncertainty
            );
        }
        gst::log!(CAT, obj = sink, "{report:?}");
    }

    fn review(&mut self, sink: &BaseSink, report: &Report) {
        self.highest_latency = self.highest_latency.max(report.device_latency);
        if monotonic::now() - self.last_review < REVIEW {
            return;
        }
        self.last_review = monotonic::now();
        // A shift makes the audio jump and come late, and that is meant.
        let shift = self.playback.state().group_shift;
        if std::mem::replace(&mut self.group_shift, shift) != shift {
            self.late_reviews = 0;
            self.steadiness.excuse_jumps();
        }
        self.review_latency(sink);
        self.review_offset(sink);
        self.review_timing(sink, report);
        let late_frames = report.counts.late_frames;
        let more_late = late_frames > std::mem::replace(&mut self.late_frames, late_frames);
        self.late_reviews = if more_late { self.late_reviews + 1 } else { 0 };
        if self.late_reviews == LATE_REVIEWS {
            self.playback.warn_of_late_audio(sink);
        }
    }

    /// Returns the time until the next message, if any are wanted.
    fn post_statistics(&mut self, sink: &BaseSink) -> Option<Span> {
        let interval = self.playback.settings.lock().unwrap().statistics_interval;
        let interval = Span::from_nanos(i64::try_from(interval).ok().filter(|&nanos| nanos > 0)?);
        let now = monotonic::now();
        if now - self.last_statistics >= interval {
            self.last_statistics = (self.last_statistics + interval).max(now - ROUND);
            let statistics = self.playback.state().statistics();
            let _ = sink.post_message(gst::message::Element::builder(statistics).src(sink).build());
        }
        Some((self.last_statistics + interval - now).max(SHORTEST_ROUND))
    }

    /// Lets controlled properties take the values of what is going to the device now.
    /// Returns whether there are any.
    fn follow_timelines(&self, sink: &BaseSink) -> bool {
        let state = self.playback.state();
        let running = state
            .horizon()
            .map(|time| clock_time(Span::from_nanos(time)));
        let time = match &state.segment {
            Some(segment) => segment.to_stream_time(segment.position_from_running_time(running)),
            None => running,
        };
        let channels = state
            .channels
            .iter()
            .map(|child| Channel::clone(child).upcast());
        let mut objects: Vec<gst::Object> = channels.chain([sink.clone().upcast()]).collect();
        drop(state);
        objects.retain(GstObjectExt::has_active_control_bindings);
        for (object, time) in objects.iter().filter_map(|object| Some((object, time?))) {
            // A source without a value there leaves the property as it is.
            let _ = object.sync_values(time);
        }
        !objects.is_empty()
    }

    fn review_latency(&mut self, sink: &BaseSink) {
        let measured = Span::from_seconds(std::mem::take(&mut self.highest_latency));
        let changed = self.playback.change(sink, |state| {
            let reported = &mut state.transport.device_latency;
            let changed = measured > Span::ZERO && !LATENCY_SLACK.contains(&(measured - *reported));
            *reported = if changed { measured } else { *reported };
            changed
        });
        if changed {
            gst::info!(CAT, obj = sink, "The device's latency is now {measured}");
            let _ = sink.post_message(gst::message::Latency::builder().src(sink).build());
        }
    }

    /// Live audio that must wait longer than anything can hold it is lost upstream.
    fn review_offset(&mut self, sink: &BaseSink) {
        let offset = Span::from_nanos(sink.ts_offset());
        let latency = (offset > Span::ZERO)
            .then(|| self.playback.latency(sink))
            .flatten();
        let held = latency.and_then(|latency| latency.most.filter(|_| latency.upstream_live));
        let excess = held.map_or(Span::ZERO, |most| {
            offset + span(sink.latency()) - span(most)
        });
        if !std::mem::replace(&mut self.offset_too_large, excess > ROUND) && self.offset_too_large {
            gst::element_warning!(
                sink,
                gst::CoreError::Clock,
                ("ts-offset is {excess:.0} more than upstream can hold of live audio; put a large enough queue before the sink")
            );
        }
    }
}
