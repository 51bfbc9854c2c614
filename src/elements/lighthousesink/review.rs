//! The thread that posts the messages that were held back, and warns of what goes wrong.

use std::sync::atomic::Ordering;

use super::stream::{CAT, DOZE, Stream};
use crate::elements::common::announce;
use crate::system::monotonic;
use crate::timing::{LocalTime, Span};

/// How often the stream is checked for failures and late audio.
const REVIEW: Span = Span::from_millis(500);
/// Reviews in a row with late audio before the user is warned.
const LATE_REVIEWS: u32 = 4;

#[derive(Default)]
pub struct Review {
    next: LocalTime,
    late_frames: u64,
    late_reviews: u32,
}

impl Review {
    /// How late a message that was held back may be.
    const ROUND: Span = Span::from_millis(50);

    pub fn round(
        &mut self,
        element: &gst::Element,
        stream: &Stream,
        post: fn(&gst::Element, gst::Message),
    ) -> Option<Span> {
        let (messages, holds_more, late_frames) = {
            let mut broadcast = stream.broadcast.lock().unwrap();
            broadcast.advance(monotonic::now());
            (
                broadcast.progress.take_due_messages(),
                broadcast.progress.holds_messages(),
                broadcast.late_frames(),
            )
        };
        messages
            .into_iter()
            .for_each(|message| post(element, message));
        let pause = match stream.is_dozing.load(Ordering::Relaxed) {
            _ if holds_more => Self::ROUND,
            true => DOZE,
            false => REVIEW,
        };
        if monotonic::now() < self.next {
            return Some(pause);
        }
        self.next = monotonic::now() + REVIEW;
        let more = late_frames - std::mem::replace(&mut self.late_frames, late_frames);
        self.late_reviews = if more > 0 { self.late_reviews + 1 } else { 0 };
        if more > 0 {
            gst::debug!(
                CAT,
                obj = element,
                "{more} frames came too late, and are dropped"
            );
        }
        if self.late_reviews == LATE_REVIEWS {
            announce::warn(
                element,
                "Audio comes too late and is dropped: upstream is too slow, or the pipeline's latency was set too low. \
                 After a tee, each other branch needs a queue that holds a second more than live-latency",
            );
        }
        for (name, why) in stream.sender.take_failures() {
            announce::warn(element, &format!("Cannot send to '{name}': {why}"));
        }
        Some(pause)
    }
}
