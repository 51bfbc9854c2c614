//! The `src` pad's task. It keeps a short way ahead of the clock, with or without music, so that
//! an order to blink is never too late for audio that has already left.

use std::sync::Arc;

use gst::prelude::*;

use super::member::{Member, Moment};
use super::microphone::Microphone;
use super::mixer::Mixer;
use super::output::{Flow, Output, State};
use super::position::Position;
use crate::dsp::pcm;
use crate::dsp::random::Random;
use crate::elements::common::announce;
use crate::elements::common::element::{self, clock_time, instant};
use crate::elements::common::group_sound::Applied;
use crate::group::messages::Orders;
use crate::system::monotonic;
use crate::timing::{GroupTime, LocalTime, PipelineTime, Span};

/// What is taken for the need of a sink that does not say, and the least for music that is not live.
const USUAL_NEED: Span = Span::from_millis(280);
/// Output that is this much too late to be heard skips ahead.
const BEHIND: Span = Span::from_millis(200);
/// What rounding to nanoseconds explains.
const ROUNDING: Span = Span::from_nanos(3);
const LONGEST_NAP: Span = Span::from_millis(120);
/// The length of a GAP event, while there is nothing to play.
const REST: Span = Span::SECOND;
const RESTART_NAP: Span = Span::from_millis(2);
/// How often the sinks are asked again, and live music is checked for being late.
const REVIEW: Span = Span::from_millis(500);
/// Reviews in a row with late music before the user is warned.
const LATE_REVIEWS: u32 = 4;

/// What is known about a period before the music is put into it.
pub struct Cue<'a> {
    /// When its first frame is heard.
    pub moment: Moment,
    /// The pipeline's base time by the same clock, and its latency.
    pub pipeline_zero: GroupTime,
    pub latency: Span,
    pub length: Span,
    pub lead: Span,
    pub is_live: bool,
    /// Whether it is the first since a start, a pause or a flush.
    pub is_first: bool,
    pub orders: Option<&'a Orders>,
}

impl Cue<'_> {
    /// How much later than the group's timeline this speaker plays.
    pub fn delay(&self) -> Span {
        let correction = self.orders.and_then(|orders| orders.correction);
        correction.map_or(Span::ZERO, |correction| correction.delay)
    }
}

/// Says when the music's running time zero is heard, if that is known.
pub type Conductor = Box<dyn FnMut(&gst::Element, &Cue) -> Option<GroupTime> + Send>;

/// The pipeline's clock, and its time when timestamp zero is heard but for the sink's shift.
#[derive(Clone)]
struct Timing {
    clock: gst::Clock,
    zero: PipelineTime,
}

pub struct Task {
    output: Arc<Output>,
    member: Arc<Member>,
    microphone: Arc<Microphone>,
    conductor: Conductor,
    log: gst::DebugCategory,
    /// The next timestamp is `frames` at `rate` after `origin`.
    origin: Span,
    frames: i64,
    rate: u32,
    /// `None` until the pipeline has played. While it is paused, the last one holds.
    timing: Option<Timing>,
    has_pushed: bool,
    is_discont: bool,
    applied: Option<Applied>,
    position: Position,
    random: Random,
    next_review: LocalTime,
    late_frames: u64,
    late_reviews: u32,
}

impl Task {
    pub fn new(
        output: Arc<Output>,
        member: Arc<Member>,
        microphone: Arc<Microphone>,
        conductor: Conductor,
        log: gst::DebugCategory,
    ) -> Self {
        Self {
            output,
            member,
            microphone,
            conductor,
            log,
            origin: Span::ZERO,
            frames: 0,
            rate: 1,
            timing: None,
            has_pushed: false,
            is_discont: true,
            applied: None,
            position: Position::default(),
            random: Random::new(1),
            next_review: LocalTime::LONG_AGO,
            late_frames: 0,
            late_reviews: 0,
        }
    }

    /// Pushes one period. After a failure the task is paused, and upstream is told why.
    pub fn turn(&mut self, element: &gst::Element) {
        let work = || {
            self.wait(element)
                .and_then(|plays| self.push_period(element, plays))
        };
        let Err(flow) = element::guarded(element, work).unwrap_or(Err(gst::FlowError::Error))
        else {
            return;
        };
        gst::debug!(self.log, obj = element, "The output stops: {flow:?}");
        // It fails only if the task is gone already.
        let _ = self.output.pad.pause_task();
        let is_unreported = self.output.change(|state| {
            state.stopped.get_or_insert(flow);
            // Otherwise upstream gets it from its next buffer, and reports it.
            state.end.is_some() || element.element_flags().contains(gst::ElementFlags::SOURCE)
        });
        if is_unreported
            && matches!(
                flow,
                gst::FlowError::NotLinked | gst::FlowError::NotNegotiated
            )
        {
            gst::element_error!(
                element,
                gst::StreamError::Failed,
                ("Nothing takes the music: {flow}")
            );
        }
    }

    fn next_pts(&self) -> Span {
        self.origin + Span::of_frames(self.frames, self.rate)
    }

    fn go_on_at(&mut self, pts: Span) {
        self.origin = pts;
        self.frames = 0;
    }

    /// The pipeline's clock and base time, if it is playing by them.
    fn running_by(&self, element: &gst::Element) -> Option<(gst::Clock, PipelineTime)> {
        let (playing, stale) = {
            let state = self.output.state();
            (state.playing, state.stale_base_time)
        };
        let base_time = element.base_time().filter(|_| playing)?;
        // After a flush this element stays in PLAYING, while its pipeline prerolls again.
        if stale == Some(base_time)
            && element::top_level(element).current_state() != gst::State::Playing
        {
            return None;
        }
        self.output.state().stale_base_time = None;
        Some((element.clock()?, instant(base_time)))
    }

    /// Waits until the next period is due. Returns whether that is by the clock, or for a preroll.
    fn wait(&mut self, element: &gst::Element) -> Result<bool, gst::FlowError> {
        let output = self.output.clone();
        loop {
            // The sink has to preroll before it can say what it needs.
            let running = self.running_by(element).filter(|_| self.has_pushed);
            if running.is_some() && monotonic::now() >= self.next_review {
                self.review(element);
            }
            let now = running.as_ref().map(|(clock, _)| instant(clock.time()));
            let mut state = output.state();
            if let Some(flow) = state.stopped {
                return Err(flow);
            }
            let Some(((clock, base_time), now)) = running.zip(now) else {
                if state.prerolls_left > 0 {
                    state.prerolls_left -= 1;
                    return Ok(false);
                }
                let nap = if state.playing {
                    RESTART_NAP
                } else {
                    LONGEST_NAP
                };
                self.output.nap(state, nap);
                continue;
            };
            let shift = output.shift.total();
            let zero = base_time + state.latency + shift;
            let due = now + state.lead.unwrap_or_default() - zero;
            let rests = state.may_rest
                && self.timing.is_some()
                && state.end.is_none()
                && state.marks.is_empty()
                && state.mixer.as_ref().is_some_and(Mixer::is_quiet);
            let has_rested = std::mem::replace(&mut state.is_resting, rests);
            let gap = due - self.next_pts();
            if rests && gap < REST {
                self.output.nap(state, REST - gap);
                continue;
            }
            if (rests || has_rested) && gap > Span::ZERO {
                state.mixer.iter_mut().for_each(Mixer::interrupt);
                drop(state);
                self.push_gap(gap);
                continue;
            }
            let late = now - (zero + self.next_pts());
            if due > self.next_pts() && (self.timing.is_none() || late > BEHIND) {
                gst::debug!(self.log, obj = element, "The output goes on at {due}");
                self.go_on_at(due);
                self.is_discont = true;
                state.mixer.iter_mut().for_each(Mixer::interrupt);
            }
            if due >= self.next_pts() || state.end.is_some() && is_drained(&state) {
                self.timing = Some(Timing {
                    clock,
                    zero: zero - shift,
                });
                return Ok(true);
            }
            self.output
                .nap(state, LONGEST_NAP.min(self.next_pts() - due));
        }
    }

    /// It tells of time that has passed, so music that comes next is not held up by it.
    fn push_gap(&mut self, length: Span) {
        let gap = gst::event::Gap::new(clock_time(self.next_pts()), clock_time(length));
        self.output.pad.push_event(gap);
        self.go_on_at(self.next_pts() + length);
        self.is_discont = true;
    }

    fn review(&mut self, element: &gst::Element) {
        self.next_review = monotonic::now() + REVIEW;
        let need = self.output.probe.ask(element).unwrap_or(USUAL_NEED);
        let mut state = self.output.state();
        let is_live = state.is_live == Some(true);
        let sizes = state.sizes;
        let lead = need.max(if is_live {
            sizes.least_need
        } else {
            USUAL_NEED
        }) + sizes.waking;
        let before = state.lead.replace(lead);
        let late_frames = state.mixer.as_ref().map_or(0, Mixer::late_frames);
        drop(state);
        if before != Some(lead) {
            gst::debug!(
                self.log,
                obj = element,
                "Downstream needs {need}, so the output runs {lead} ahead"
            );
        }
        let more =
            late_frames.saturating_sub(std::mem::replace(&mut self.late_frames, late_frames));
        if more > 0 {
            gst::debug!(
                self.log,
                obj = element,
                "{more} frames of the music came too late"
            );
        }
        self.late_reviews = if more > 0 { self.late_reviews + 1 } else { 0 };
        if is_live && self.late_reviews == LATE_REVIEWS {
            let latency = self
                .member
                .with_keeper(|keeper| Some(keeper.orders()?.live_latency));
            let latency = latency.flatten().unwrap_or_default();
            announce::warn(
                element,
                &format!(
                    "Live music comes too late and is dropped; raise the coordinator's live-latency from {latency:.0}"
                ),
            );
        }
    }

    /// Moves the output by less than a frame, so that its frames fall on those of music whose
    /// running time zero is heard at `zero`. That music then needs no resampling here.
    fn align(&mut self, moment: &mut Moment, zero: GroupTime) {
        let into_music = moment.time - zero;
        let shift = Span::of_frames(into_music.frames(self.rate), self.rate) - into_music;
        if moment.is_exact && shift.abs() > ROUNDING {
            self.origin += shift;
            moment.time = moment.time + shift;
        }
    }

    fn push_period(&mut self, element: &gst::Element, plays: bool) -> Flow {
        let (orders, shift) = self.output.follow_orders(element, &self.member);
        let timing = self.timing.as_ref();
        let mut moment = timing.and_then(|timing| {
            self.member
                .moment(&timing.clock, timing.zero + shift + self.next_pts())
        });

        let output = self.output.clone();
        let mut state = output.state();
        let format = state
            .mixer
            .as_ref()
            .ok_or(gst::FlowError::NotNegotiated)?
            .format;
        if format.rate != self.rate {
            self.go_on_at(self.next_pts());
            self.rate = format.rate;
        }
        let cue = moment.map(|moment| Cue {
            moment,
            pipeline_zero: moment.time - self.next_pts() - shift - state.latency,
            latency: state.latency,
            length: Span::of_frames(format.period as i64, format.rate),
            lead: state.lead.unwrap_or_default(),
            is_live: state.is_live == Some(true),
            is_first: plays && state.playing && std::mem::take(&mut state.was_halted),
            orders: orders.as_ref(),
        });
        drop(state);
        let zero = cue.and_then(|cue| (self.conductor)(element, &cue));
        if let Some((moment, zero)) = moment.as_mut().zip(zero) {
            self.align(moment, zero);
        }
        let running = moment.zip(zero).map(|(moment, zero)| moment.time - zero);

        let mut state = self.output.state();
        let ending = state.end.is_some();
        let last_event = state
            .end
            .clone()
            .filter(|_| self.has_pushed && is_drained(&state));
        let State { mixer, marks, .. } = &mut *state;
        let mixer = mixer.as_mut().ok_or(gst::FlowError::Flushing)?;
        if mixer.format != format {
            return Ok(gst::FlowSuccess::Ok);
        }
        let due = marks
            .iter()
            .take_while(|mark| mark.index <= mixer.spent())
            .count();
        let events: Vec<gst::Event> = marks.drain(..due).map(|mark| mark.event).collect();
        let shaping = self.output.volume.shaping(orders.as_ref());
        let mut samples = mixer.render(moment, zero, orders.as_ref(), shaping);
        if let Some(running) = running.filter(|_| ending && mixer.is_drained()) {
            // The position must not run past the music's end.
            let left = (Span::from_nanos(mixer.writer.next_time) - running).frames(format.rate);
            samples.truncate(left.max(1) as usize * format.channels);
        }
        drop(state);
        self.output.change(|_| ());

        if let Some(moment) = moment.filter(|_| plays) {
            let frames = samples.chunks(format.channels);
            let played = frames.map(|frame| shaping.first_channel(frame) as f32);
            (self.microphone).note_played(moment.time, format.rate, played);
        }
        self.push_events(events, running);
        if let Some(event) = last_event {
            self.output.pad.push_event(event);
            return Err(gst::FlowError::Eos);
        }
        self.mark_applied(shaping.by_mixer);
        let frames = samples.len() / format.channels;
        let mut bytes = vec![0; frames * format.frame_size()];
        pcm::encode_dithered(format.sample, &mut samples, &mut bytes, &mut self.random);
        self.push_buffer(gst::Buffer::from_mut_slice(bytes), frames)
    }

    /// Upstream's segments give way to our own, which must come after the caps and before the rest.
    fn push_events(&mut self, events: Vec<gst::Event>, running: Option<Span>) {
        let mut rest = Vec::new();
        for event in events {
            match event.view() {
                gst::EventView::Segment(segment) => self.position.follow(segment),
                gst::EventView::StreamStart(_) | gst::EventView::Caps(_) => {
                    self.output.pad.push_event(event);
                }
                _ => rest.push(event),
            }
        }
        let segment = self.position.update(clock_time(self.next_pts()), running);
        for event in segment.into_iter().chain(rest) {
            self.output.pad.push_event(event);
        }
    }

    fn mark_applied(&mut self, applied: Applied) {
        // A new task cannot know what the sink was last told.
        if self.applied.replace(applied) != Some(applied) {
            self.output.pad.push_event(applied.to_event());
        }
    }

    fn push_buffer(&mut self, mut buffer: gst::Buffer, frames: usize) -> Flow {
        let pts = self.next_pts();
        self.frames += frames as i64;
        self.has_pushed = true;
        let writable = buffer.make_mut();
        writable.set_pts(clock_time(pts));
        writable.set_duration(clock_time(self.next_pts() - pts));
        if std::mem::take(&mut self.is_discont) {
            writable.set_flags(gst::BufferFlags::DISCONT);
        }
        self.output.pad.push(buffer)
    }
}

fn is_drained(state: &State) -> bool {
    state.mixer.as_ref().is_none_or(Mixer::is_drained)
}
