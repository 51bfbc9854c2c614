//! What the `src` pad's task shares with the threads that bring it music and orders.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard};

use gst::prelude::*;

use super::downstream::Probe;
use super::member::Member;
use super::mixer::{Mixer, Sizes};
use super::shift::Shift;
use super::volume::Volume;
use crate::elements::common::element::{self, span};
use crate::elements::common::group_sound;
use crate::group::messages::Orders;
use crate::timing::Span;

pub type Flow = Result<gst::FlowSuccess, gst::FlowError>;

/// The most periods that are pushed for a sink to preroll on. The first usually blocks.
const PREROLL_PERIODS: u32 = 10;

/// An event that goes out once the frames of the ring before `index` have.
pub struct Mark {
    pub index: u64,
    pub event: gst::Event,
}

#[derive(Default)]
pub struct State {
    pub mixer: Option<Mixer>,
    /// Those of the next mixer.
    pub sizes: Sizes,
    /// Whether no music is expected, so that GAP events may take the place of silence.
    pub may_rest: bool,
    /// Whether they do, and the task must be woken for music.
    pub is_resting: bool,
    pub marks: VecDeque<Mark>,
    /// Whether the music is live. Present from the task's start to the next flush.
    pub is_live: Option<bool>,
    /// The EOS event, once all before it is in the ring.
    pub end: Option<gst::Event>,
    /// Why nothing more goes out.
    pub stopped: Option<gst::FlowError>,
    pub playing: bool,
    /// The base time before a flush, while the pipeline may be about to choose another.
    pub stale_base_time: Option<gst::ClockTime>,
    pub prerolls_left: u32,
    /// Whether the output has stood still since its last period.
    pub was_halted: bool,
    /// What the pipeline adds to every timestamp.
    pub latency: Span,
    /// How long before it is heard the output is made, once that is known.
    pub lead: Option<Span>,
}

impl State {
    /// How long before it is heard a sound may be made: the last of a period comes that much later.
    pub fn notice(&self) -> Option<Span> {
        Some(self.lead? + self.sizes.period)
    }
}

pub struct Output {
    pub pad: gst::Pad,
    pub probe: Probe,
    pub volume: Volume,
    pub shift: Shift,
    state: Mutex<State>,
    /// Signals any change to `state`.
    changed: Condvar,
}

impl Output {
    pub fn new(pad: gst::Pad) -> Self {
        Self {
            pad,
            probe: Probe::default(),
            volume: Volume::default(),
            shift: Shift::default(),
            state: Mutex::default(),
            changed: Condvar::new(),
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state());
        self.changed.notify_all();
        result
    }

    pub fn nap(&self, state: MutexGuard<State>, longest: Span) {
        drop(
            self.changed
                .wait_timeout(state, longest.to_duration())
                .unwrap(),
        );
    }

    /// Waits until `done`, which the task brings about, or until the output stops.
    pub fn wait_until(&self, mut done: impl FnMut(&mut Mixer) -> bool) -> Flow {
        let mut state = self.state();
        loop {
            if let Some(flow) = state.stopped {
                return Err(flow);
            }
            if state.mixer.as_mut().is_none_or(&mut done) {
                return Ok(gst::FlowSuccess::Ok);
            }
            state = self.changed.wait(state).unwrap();
        }
    }

    /// Returns the member's orders, and the sink's shift that belongs to them.
    pub fn follow_orders(&self, element: &gst::Element, member: &Member) -> (Option<Orders>, Span) {
        // A filter's music has a position and may have pictures, and both go by the timestamps.
        let may_shift = element.element_flags().contains(gst::ElementFlags::SOURCE);
        let hand_over = |shift| may_shift && group_sound::hand_over_shift(shift, &self.pad);
        self.shift.follow(|| member.orders(), hand_over)
    }

    /// Has `event` follow the music so far.
    pub fn mark(&self, event: gst::Event) {
        let mut state = self.state();
        let index = state.mixer.as_ref().map_or(0, |mixer| mixer.writer.end());
        state.marks.push_back(Mark { index, event });
    }

    /// Goes on in the format that downstream takes and that is nearest to `wanted`, which must be
    /// fixed. The music that is still in the ring is dropped.
    pub fn negotiate(&self, wanted: &gst::Caps) -> Option<gst::Caps> {
        let fields = wanted.structure(0)?;
        let mut alike = wanted.clone();
        alike
            .make_mut()
            .structure_mut(0)?
            .remove_fields(["rate", "format"]);
        let alike = alike.intersect(&self.pad.pad_template_caps());
        let taken = self.pad.peer_query_caps(Some(&alike));
        let same = taken.intersect(wanted);
        let mut caps = if same.is_empty() {
            alike.intersect_with_mode(&taken, gst::CapsIntersectMode::First)
        } else {
            same
        };
        caps.truncate();
        let chosen = caps.make_mut().structure_mut(0)?;
        chosen.fixate_field_nearest_int("rate", fields.get("rate").ok()?);
        caps.fixate();
        let info = gst_audio::AudioInfo::from_caps(&caps).ok()?;
        self.change(|state| {
            state.mixer = Some(Mixer::new(
                info.format(),
                info.rate(),
                info.channels() as usize,
                state.sizes,
            ));
            state.marks.iter_mut().for_each(|mark| mark.index = 0);
            let event = gst::event::Caps::new(&caps);
            state.marks.push_back(Mark { index: 0, event });
        });
        Some(caps)
    }

    /// Returns whether the task has to be started.
    pub fn begin(&self, is_live: bool) -> bool {
        let mut state = self.state();
        if state.is_live.is_some() || state.stopped.is_some() {
            return false;
        }
        state.is_live = Some(is_live);
        state.prerolls_left = PREROLL_PERIODS;
        state.was_halted = true;
        true
    }

    pub fn set_playing(&self, playing: bool) {
        self.change(|state| {
            state.playing = playing;
            if !playing {
                state.prerolls_left = PREROLL_PERIODS;
                state.was_halted = true;
            }
        });
    }

    pub fn set_latency(&self, latency: gst::ClockTime) {
        self.change(|state| state.latency = span(latency));
    }

    pub fn start_flush(&self, event: gst::Event) -> bool {
        self.change(|state| state.stopped = Some(gst::FlowError::Flushing));
        let pushed = self.pad.push_event(event);
        // It fails only if the task is gone already.
        let _ = self.pad.pause_task();
        pushed
    }

    pub fn stop_flush(&self, element: &gst::Element, event: gst::Event) -> bool {
        // A flush may end without having started.
        self.change(|state| state.stopped = Some(gst::FlowError::Flushing));
        let is_in_pipeline = element::top_level(element) != *element;
        let _ = self.pad.stop_task();
        let pushed = self.pad.push_event(event);
        self.change(|state| {
            state.mixer.iter_mut().for_each(Mixer::flush);
            let outlasts =
                |event: &gst::Event| event.is_sticky() && event.type_() != gst::EventType::Segment;
            state.marks.retain(|mark| outlasts(&mark.event));
            state.marks.iter_mut().for_each(|mark| mark.index = 0);
            state.stale_base_time = element.base_time().filter(|_| is_in_pipeline);
        });
        self.reopen();
        pushed
    }

    /// Another stream follows the one that has ended.
    pub fn take_back_end(&self) {
        let has_ended = self.change(|state| {
            state.end = None;
            state.stopped == Some(gst::FlowError::Eos)
        });
        if has_ended {
            // It fails only if the task is gone already.
            let _ = self.pad.stop_task();
            self.reopen();
        }
    }

    /// Makes it ready to begin again, once the task has ended.
    fn reopen(&self) {
        if self.pad.is_active() {
            self.change(|state| {
                state.is_live = None;
                state.end = None;
                state.stopped = None;
            });
        }
    }

    pub fn activate(&self, active: bool) -> Result<(), gst::glib::BoolError> {
        if active {
            *self.state() = State::default();
            return Ok(());
        }
        self.change(|state| state.stopped = Some(gst::FlowError::Flushing));
        self.pad.stop_task()?;
        let mut state = self.state();
        state.mixer = None;
        state.marks.clear();
        Ok(())
    }
}
