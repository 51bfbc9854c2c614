//! The `src` pad's task. It keeps a short way ahead of the clock, with or without music, so that
//! an order to blink is never too late for audio that has already left.

use std::time::Duration;

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::imp::LighthouseSync;
use super::mixer::Moment;
use super::music::Music;
use super::node::Node;
use crate::dsp::pcm;
use crate::dsp::random::Random;
use crate::elements::common::element::{frame_at, frame_time, signed};
use crate::elements::common::input::Segment;
use crate::group::MS;
use crate::timing::seconds;

/// How far ahead of its timestamps the output runs, where no latency does that for it.
const LEAD: i64 = 300 * MS;
/// Output that has fallen this far behind its time skips ahead.
const BEHIND: i64 = 200 * MS;
/// How often live music is checked for being late, and how many times in a row it may be.
const REVIEW: (gst::ClockTime, u32) = (gst::ClockTime::from_mseconds(500), 4);

struct Task {
    random: Random,
    prerolled: bool,
    late_frames: u64,
    late_reviews: u32,
    next_review: gst::ClockTime,
}

impl Task {
    /// True once for each spell of lateness that has gone on for too long.
    fn has_been_late(&mut self, now: gst::ClockTime, late_frames: u64) -> bool {
        if now < self.next_review {
            return false;
        }
        let more = late_frames > std::mem::replace(&mut self.late_frames, late_frames);
        (self.next_review, self.late_reviews) =
            (now + REVIEW.0, if more { self.late_reviews + 1 } else { 0 });
        self.late_reviews == REVIEW.1
    }
}

fn lead(music: &Music) -> i64 {
    if music.live == Some(true) { 0 } else { LEAD }
}

impl LighthouseSync {
    /// How long before it is heard the output is made, once there is any.
    pub(super) fn notice(&self) -> Option<i64> {
        let music = self.music();
        (music.live.is_some() && music.stopped.is_none())
            .then(|| lead(&music) + signed(music.latency))
    }

    pub(super) fn start_output(&self) -> Result<(), gst::glib::BoolError> {
        let element = self.obj().downgrade();
        let mut task = Task {
            random: Random::new(1),
            prerolled: false,
            late_frames: 0,
            late_reviews: 0,
            next_review: gst::ClockTime::ZERO,
        };
        self.srcpad.start_task(move || {
            let Some(element) = element.upgrade() else {
                return;
            };
            let imp = element.imp();
            if let Err(flow) = imp.catch_panic(
                || Err(gst::FlowError::Error),
                |imp| imp.push_period(&mut task),
            ) {
                // Upstream gets it from its next buffer, and reports it if it is an error.
                if imp.music().ended
                    && matches!(
                        flow,
                        gst::FlowError::NotLinked | gst::FlowError::NotNegotiated
                    )
                {
                    gst::element_imp_error!(
                        imp,
                        gst::StreamError::Failed,
                        ("Nothing takes the music: {flow}")
                    );
                }
                imp.music().stopped.get_or_insert(flow);
                imp.progress.notify_all();
                let _ = imp.srcpad.pause_task();
            }
        })
    }

    /// Waits until the next period is due, and returns the clock's time for timestamp zero.
    fn wait_for_period(&self) -> Result<Option<(gst::Clock, i64)>, gst::FlowError> {
        loop {
            let timing = self.obj().clock().zip(self.obj().base_time());
            let now = timing
                .as_ref()
                .map(|(clock, base)| signed(clock.time()) - signed(*base));
            let mut music = self.music();
            if let Some(flow) = music.stopped {
                return Err(flow);
            }
            let (lead, latency, playing) = (lead(&music), signed(music.latency), music.playing);
            let mut wait = 50 * MS;
            if let Some((mixer, now)) = music.mixer.as_mut().zip(now).filter(|_| playing) {
                let next = signed(frame_time(mixer.position, mixer.format.rate));
                if now - latency - next > BEHIND || (mixer.position == 0 && now > next) {
                    mixer.position =
                        frame_at(gst::ClockTime::from_nseconds(now as u64), mixer.format.rate);
                }
                wait = wait.min(next - lead - now);
            }
            if wait <= 0 {
                return Ok(timing.map(|(clock, base)| (clock, signed(base) + latency)));
            }
            drop(
                self.progress
                    .wait_timeout(music, Duration::from_nanos(wait as u64))
                    .unwrap(),
            );
        }
    }

    /// Turns a time of the pipeline's `clock` into one of the keeper's.
    fn moment(&self, node: &Node, clock: &gst::Clock, time: i64) -> Option<Moment> {
        if node.shared_clock || clock == self.clock.upcast_ref::<gst::Clock>() {
            return Some(Moment {
                time,
                speed: 1.0,
                uncertainty: (0.0, 0.0),
            });
        }
        let other = node
            .other_clock
            .lock()
            .unwrap()
            .as_ref()
            .filter(|(known, _)| known == clock)?
            .1
            .estimate()?;
        let steady = node.keeper.lock().unwrap().clock();
        let (ours, theirs) = (steady.since_origin, other.since_origin);
        Some(Moment {
            time: steady.at(other.when(time)),
            speed: ours.line.slope / theirs.line.slope,
            uncertainty: (
                ours.uncertainty.hypot(theirs.uncertainty),
                ours.slope_uncertainty.hypot(theirs.slope_uncertainty),
            ),
        })
    }

    fn push_period(&self, task: &mut Task) -> Result<gst::FlowSuccess, gst::FlowError> {
        // The first period is silence for the sink to preroll on.
        let timing = if std::mem::replace(&mut task.prerolled, true) {
            self.wait_for_period()?
        } else {
            None
        };
        let node = self.node().ok_or(gst::FlowError::Flushing)?;
        let orders = node.keeper.lock().unwrap().orders().cloned();
        let delay = node.correction().map_or(0, |correction| correction.delay);

        let mut music = self.music();
        let (live, ended, latency, caps) = (
            music.live == Some(true),
            music.ended,
            signed(music.latency),
            music.new_caps.take(),
        );
        let mixer = music.mixer.as_mut().ok_or(gst::FlowError::NotNegotiated)?;
        if ended && mixer.is_drained() && caps.is_none() {
            drop(music);
            self.srcpad.push_event(gst::event::Eos::new());
            return Err(gst::FlowError::Eos);
        }
        let (format, first) = (mixer.format, mixer.position);
        let pts = frame_time(first, format.rate);
        let moment = timing
            .as_ref()
            .and_then(|(clock, zero)| self.moment(&node, clock, zero + signed(pts)));
        let zero = orders.as_ref().and_then(|orders| match live {
            // Live timestamps are on the pipeline's clock already, whatever the group's start is.
            true => Some(moment?.time - signed(pts) - latency + orders.live_latency + delay),
            false => Some(orders.start? + delay),
        });
        let mut samples = mixer.render(moment, zero, orders.as_ref());
        let late_frames = mixer.late_frames();
        drop(music);
        self.progress.notify_all();

        if live && task.has_been_late(pts, late_frames) {
            let milliseconds = 1e3 * seconds(orders.map_or(0, |orders| orders.live_latency));
            self.warn(&format!("Live music comes too late and is dropped; raise the coordinator's live-latency from {milliseconds:.0} ms"));
        }
        if let Some(caps) = caps {
            self.srcpad.push_event(gst::event::Caps::new(&caps));
            self.srcpad
                .push_event(gst::event::Segment::new(&Segment::new()));
        }
        let events = std::mem::take(&mut *self.events.lock().unwrap());
        for event in events {
            self.srcpad.push_event(event);
        }

        let mut bytes = vec![0; format.period * format.frame_size()];
        pcm::encode_dithered(format.sample, &mut samples, &mut bytes, &mut task.random);
        let mut buffer = gst::Buffer::from_mut_slice(bytes);
        buffer.make_mut().set_pts(pts);
        buffer
            .make_mut()
            .set_duration(frame_time(first + format.period as u64, format.rate) - pts);
        self.srcpad.push(buffer)
    }
}
