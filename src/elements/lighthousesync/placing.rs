//! Decides, for each period of the output, when the music is due.

use std::sync::Mutex;

use super::pictures::Pictures;
use super::timeline::Timeline;
use crate::elements::common::announce;
use crate::elements::common::speaker::{Cue, Member};
use crate::timing::{GroupTime, Span};

/// From PLAYING to the coordinator's first sample, so that waiting keepers lose none.
pub const START_DELAY: Span = Span::from_millis(700);
/// From the output's first frame to the music, at least.
const LEAST_DELAY: Span = Span::from_millis(20);
/// A wait for the group that is long enough to be taken for a fault.
const LONG_WAIT: Span = Span::SECOND;

#[derive(Default)]
pub struct Placing {
    pub timeline: Mutex<Timeline>,
    pub pictures: Mutex<Pictures>,
}

/// Whether it is a coordinator with nobody else in its group, so that the timeline is its own.
pub fn is_alone(member: &Member) -> bool {
    let is_alone = || Some(member.node()?.coordinator()?.is_alone());
    is_alone().unwrap_or(false)
}

/// When time zero of the timeline is played. A coordinator knows that before its own keeper does.
pub fn start(member: &Member, element: &gst::Element) -> Option<GroupTime> {
    let (node, now) = member.node().zip(member.now(element))?;
    match node.coordinator() {
        Some(coordinator) => coordinator.start(now),
        None => node.keeper()?.orders()?.start,
    }
}

/// Has a coordinator's timeline start at `start`, unless the group has its own.
pub fn begin(member: &Member, element: &gst::Element, start: GroupTime) {
    if let Some((node, now)) = member.node().zip(member.now(element))
        && let Some(mut coordinator) = node.coordinator()
    {
        coordinator.begin(start, now);
    }
}

impl Placing {
    /// When the music's running time zero is heard.
    pub fn zero(
        &self,
        element: &gst::Element,
        member: &Member,
        cue: &Cue,
        log: gst::DebugCategory,
    ) -> Option<GroupTime> {
        let delay = cue.delay();
        let on_timeline = self.on_timeline(element, member, cue, delay);
        let zero = match cue.is_live {
            // Live timestamps are on the pipeline's clock already, whatever the group's start is.
            true => cue
                .orders
                .map(|orders| cue.pipeline_zero + orders.live_latency + delay),
            false => on_timeline,
        };
        if cue.is_first {
            let position = zero.map(|zero| cue.moment.time - zero);
            gst::debug!(
                log,
                obj = element,
                "Playing from the music's running time {position:?}"
            );
        }
        let later = zero.map(|zero| zero - cue.pipeline_zero - cue.latency);
        self.pictures
            .lock()
            .unwrap()
            .follow(element, later, !is_alone(member));
        zero
    }

    fn on_timeline(
        &self,
        element: &gst::Element,
        member: &Member,
        cue: &Cue,
        delay: Span,
    ) -> Option<GroupTime> {
        let mut timeline = self.timeline.lock().unwrap();
        let has_sought = timeline.has_begun && timeline.next.is_none();
        if cue.is_first {
            let wait = if has_sought {
                Span::ZERO
            } else {
                START_DELAY - cue.lead
            };
            let next = timeline.next.map(|next| next + delay);
            let next = next.unwrap_or(timeline.shift - wait.max(LEAST_DELAY));
            begin(member, element, cue.moment.time - next);
        }
        let start = start(member, element)? + delay;
        let zero = start + timeline.shift;
        timeline.has_begun = true;
        timeline.next = Some(cue.moment.time + cue.length - start);
        drop(timeline);
        let wait = zero - cue.moment.time;
        if has_sought && !cue.is_live && wait > LONG_WAIT + delay {
            let seconds = wait.seconds();
            announce::warn(
                element,
                &format!(
                    "A seek has put the music {seconds:.0} s ahead of the group, so it is silent until the group gets there"
                ),
            );
        }
        Some(zero)
    }
}
