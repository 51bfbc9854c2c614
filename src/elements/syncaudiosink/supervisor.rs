//! The thread that does what the device thread must not: read other clocks, which may block, and
//! post messages.

use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_base::prelude::*;

use super::channel::Channel;
use super::imp::{CAT, SyncAudioSink};
use crate::elements::common::element::{self, signed};
use crate::elements::common::line_clock::LineClock;
use crate::system::monotonic;
use crate::timing::{ClockTracker, nanoseconds, seconds};

/// Seconds between two rounds: at most, and while properties follow timelines.
const ROUND: f64 = 0.1;
const TIMELINE_ROUND: f64 = 0.02;
/// Seconds over which the device's latency and the lateness of audio are judged.
const REVIEW: f64 = 0.25;
/// Reviews in a row with late audio before the user is warned.
const LATE_REVIEWS: u32 = 4;
/// Seconds by which the device's latency must fall or rise to be announced.
const LATENCY_SLACK: std::ops::Range<f64> = -0.005..0.0015;

#[derive(Default)]
pub struct Watch {
    clock: Option<(gst::Clock, ClockTracker)>,
    last_review: f64,
    last_statistics: f64,
    highest_latency: f64,
    late_frames: u64,
    late_reviews: u32,
    offset_too_large: bool,
}

impl SyncAudioSink {
    /// One round. Returns the seconds until the next.
    pub(super) fn supervise(&self, watch: &mut Watch) -> f64 {
        let mut pause = self.read_clock(watch);
        let watched =
            watch
                .clock
                .as_ref()
                .map(|(clock, tracker)| match clock.downcast_ref::<LineClock>() {
                    // One of this plugin's can say where it will be, even while it waits.
                    Some(own) => (clock.clone(), own.settled_estimate()),
                    None => (clock.clone(), tracker.estimate()),
                });
        let (report, playing) = self.change(|state| {
            state.transport.watched = watched;
            if let Some((horizon, session)) = self.horizon(state).zip(state.session.as_mut()) {
                session
                    .writer
                    .decide_before(horizon.saturating_add(nanoseconds(1.5 * ROUND)));
                self.pump(state);
            }
            (
                state.session.as_ref().map(|session| session.report()),
                state.transport.playing,
            )
        });
        self.report_fault();
        if playing && self.follow_timelines() {
            pause = pause.min(TIMELINE_ROUND);
        }

        let now = monotonic::now();
        let report = report.unwrap_or_default();
        watch.highest_latency = watch.highest_latency.max(report.device_latency);
        if now - watch.last_review >= REVIEW {
            watch.last_review = now;
            self.review_latency(std::mem::take(&mut watch.highest_latency));
            self.review_offset(&mut watch.offset_too_large);
            let more_late = report.counts.late_frames
                > std::mem::replace(&mut watch.late_frames, report.counts.late_frames);
            watch.late_reviews = if more_late { watch.late_reviews + 1 } else { 0 };
            if watch.late_reviews == LATE_REVIEWS {
                self.warn_of_late_audio();
            }
        }
        let interval = self.settings.lock().unwrap().statistics_interval as f64 / 1e9;
        if playing && interval > 0.0 && now - watch.last_statistics >= interval {
            watch.last_statistics = (watch.last_statistics + interval).max(now - ROUND);
            self.post_message(
                gst::message::Element::builder(self.statistics())
                    .src(&*self.obj())
                    .build(),
            );
        }
        if interval > 0.0 {
            pause = pause.min((watch.last_statistics + interval - now).max(0.001));
        }
        if playing { pause } else { ROUND }
    }

    /// Returns the seconds until the next reading.
    fn read_clock(&self, watch: &mut Watch) -> f64 {
        let Some(clock) = self.other_clock() else {
            watch.clock = None;
            return ROUND;
        };
        watch.clock.take_if(|(known, _)| *known != clock);
        let (clock, tracker) = watch
            .clock
            .get_or_insert_with(|| (clock, ClockTracker::default()));
        if clock.is::<LineClock>() {
            let starting =
                monotonic::now() - self.state.lock().unwrap().transport.last_start < ROUND;
            return if starting { 0.001 } else { ROUND };
        }
        element::read_clock(clock, tracker);
        tracker.pause().min(ROUND)
    }

    /// Lets controlled properties take the values of what is going to the device now.
    /// Returns whether there are any.
    fn follow_timelines(&self) -> bool {
        let (time, channels) = {
            let state = self.state.lock().unwrap();
            let running = self
                .horizon(&state)
                .map(|time| gst::ClockTime::from_nseconds(time.max(0) as u64));
            let time = match &state.segment {
                Some(segment) => {
                    segment.to_stream_time(segment.position_from_running_time(running))
                }
                None => running,
            };
            (
                time,
                state
                    .channels
                    .iter()
                    .map(|child| Channel::clone(child))
                    .collect::<Vec<_>>(),
            )
        };
        let sink = self.obj().clone().upcast::<gst::Object>();
        let objects = channels.into_iter().map(Cast::upcast).chain([sink]);
        let controlled: Vec<gst::Object> = objects
            .filter(GstObjectExt::has_active_control_bindings)
            .collect();
        for (object, time) in controlled.iter().filter_map(|object| Some((object, time?))) {
            // A source without a value there leaves the property as it is.
            let _ = object.sync_values(time);
        }
        !controlled.is_empty()
    }

    fn review_latency(&self, measured: f64) {
        let changed = self.change(|state| {
            let reported = &mut state.transport.device_latency;
            let changed = measured > 0.0 && !LATENCY_SLACK.contains(&(measured - *reported));
            *reported = if changed { measured } else { *reported };
            changed
        });
        if changed {
            gst::info!(
                CAT,
                imp = self,
                "The device's latency is now {measured:.4} s"
            );
            self.post_message(gst::message::Latency::builder().src(&*self.obj()).build());
        }
    }

    /// Live audio that must wait longer than anything can hold it is lost upstream.
    fn review_offset(&self, too_large: &mut bool) {
        let offset = self.obj().ts_offset();
        let range = (offset > 0).then(|| self.latency_range()).flatten();
        let held = range.and_then(|(_, live, _, max)| max.filter(|_| live));
        let excess = held.map_or(0.0, |max| {
            seconds(offset.saturating_add(signed(self.obj().latency()) - signed(max)))
        });
        if !std::mem::replace(too_large, excess > ROUND) && *too_large {
            gst::element_imp_warning!(
                self,
                gst::CoreError::Clock,
                (
                    "ts-offset is {:.0} ms more than upstream can hold of live audio; put a large enough queue before the sink",
                    1e3 * excess
                )
            );
        }
    }

    pub(super) fn warn_of_late_audio(&self) {
        let sink = self.obj();
        let milliseconds = |nanoseconds: i64| 1e3 * seconds(nanoseconds);
        let cause = match self.latency_range() {
            Some((_, true, ..)) if sink.ts_offset() < 0 => format!(
                "ts-offset is {:.0} ms, and live audio cannot be played before it arrives; raise \
                 buffer-time or the pipeline's latency by as much",
                milliseconds(sink.ts_offset())
            ),
            Some((_, true, min, _)) if sink.latency() < min => format!(
                "the pipeline's latency is {:.0} ms, but {:.0} ms are needed; answer LATENCY \
                 messages with gst_bin_recalculate_latency()",
                milliseconds(signed(sink.latency())),
                milliseconds(signed(min))
            ),
            _ if sink.ts_offset() < 0 => {
                format!("ts-offset is {:.0} ms", milliseconds(sink.ts_offset()))
            }
            _ => {
                "upstream is too slow, or the base time is not ahead by the device's buffer; raise \
                  buffer-time or the pipeline's delay property, or set sync=false"
                    .to_owned()
            }
        };
        gst::element_imp_warning!(
            self,
            gst::CoreError::Clock,
            ("Audio comes too late and is dropped: {cause}")
        );
    }

    /// Posts the device's failure, once, before anyone passes a flow error upstream.
    pub(super) fn report_fault(&self) {
        let fault = self
            .state
            .lock()
            .unwrap()
            .session
            .as_ref()
            .and_then(|session| session.fault());
        let Some(fault) = fault else {
            return;
        };
        let mut reported = self.fault_reported.lock().unwrap();
        if !std::mem::replace(&mut *reported, true) {
            let device = self.settings.lock().unwrap().device.clone();
            gst::element_imp_error!(
                self,
                gst::ResourceError::Write,
                ("Audio device '{device}' {fault}")
            );
        }
    }

    pub(super) fn statistics(&self) -> gst::Structure {
        let state = self.state.lock().unwrap();
        let session = state.session.as_ref();
        let report = session.map_or(state.last_report, |session| session.report());
        let duration = |frames: usize| {
            session.map_or(0, |session| nanoseconds(session.seconds(frames)) as u64)
        };
        gst::Structure::builder("syncaudiosink")
            .field("timing-error", nanoseconds(report.error.0))
            .field("uncertainty", nanoseconds(report.error.1) as u64)
            .field("ppm", report.ppm)
            .field("underruns", report.counts.underruns)
            .field("jumps", report.counts.jumps)
            .field("late-frames", report.counts.late_frames)
            .field("resampling", report.resampling)
            .field(
                "access",
                session.map_or(
                    "none",
                    |session| if session.setup.mmap { "mmap" } else { "write" },
                ),
            )
            .field(
                "scheduling",
                if self.puller.is_active() {
                    "pull"
                } else {
                    "push"
                },
            )
            .field(
                "realtime",
                session.is_some_and(|session| session.is_realtime()),
            )
            .field(
                "queued",
                duration(session.map_or(0, |session| session.writer.queued())),
            )
            .field(
                "latency",
                Self::own_latency(&state).map_or(0, gst::ClockTime::nseconds),
            )
            .build()
    }
}
