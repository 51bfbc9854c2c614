//! The thread that sends each burst at its time.

use std::sync::Weak;
use std::sync::atomic::Ordering;

use gst::prelude::*;

use super::stream::{CAT, DOZE, Stream};
use crate::elements::common::broadcast::Pace;
use crate::elements::common::clock_watch::ClockWatch;
use crate::elements::common::line_clock::LineClock;
use crate::group::music::Flow;
use crate::node::Node;
use crate::system::monotonic;
use crate::timing::Span;

pub struct Pacer {
    node: Weak<Node>,
    watch: ClockWatch,
    /// As the coordinator knows it.
    flow: Flow,
    has_dozed: bool,
}

impl Pacer {
    pub fn new(node: Weak<Node>) -> Self {
        Self {
            node,
            watch: ClockWatch::default(),
            flow: Flow::default(),
            has_dozed: false,
        }
    }

    /// Sends what is due, and returns the time until more is.
    pub fn round(&mut self, element: &gst::Element, stream: &Stream) -> Option<Span> {
        let clock = element.clock();
        let next_reading = self.watch.read(clock.as_ref());
        let pace = clock.and_then(|clock| {
            Some(Pace {
                clock: self.watch.estimate(&clock)?,
                is_local: LineClock::is_local(&clock),
            })
        });
        let is_wanted = self.flow.is_sending || stream.sender.sends_silence(stream.session);
        let mut broadcast = stream.broadcast.lock().unwrap();
        let now = monotonic::now();
        if std::mem::take(&mut self.has_dozed) {
            broadcast.skip_to(now);
        }
        let wait = broadcast.next_burst_due() - now;
        if wait > Span::ZERO {
            let dozes = !is_wanted && broadcast.is_drained();
            self.has_dozed = dozes;
            stream.is_dozing.store(dozes, Ordering::Relaxed);
            let wait = if dozes { DOZE } else { wait };
            return Some(next_reading.map_or(wait, |reading| reading.min(wait)));
        }
        let (first, samples) = broadcast.next_burst(pace, now);
        drop(broadcast);
        match stream.sender.send(stream.session, first, &samples) {
            Ok(flow) => self.publish(element, flow),
            Err(why) => {
                gst::element_error!(
                    element,
                    gst::StreamError::Failed,
                    ("Cannot send the music: {why}")
                );
                return None;
            }
        }
        Some(Span::ZERO)
    }

    fn publish(&mut self, element: &gst::Element, flow: Flow) {
        if std::mem::replace(&mut self.flow, flow) != flow
            && let Some(node) = self.node.upgrade()
            && let Some(mut coordinator) = node.coordinator()
        {
            gst::debug!(CAT, obj = element, "The stream is now {flow:?}");
            coordinator.flow = Some(flow);
        }
    }
}
