//! Under a clock that the sink cannot hold, a pipeline that starts "now" would lose what is due
//! while the device plays out its buffer. So the pipeline is asked to start that much ahead, once.
//!
//! A resume needs none of this: the device played on for as long at the pause.

use std::sync::Mutex;

use gst::glib::WeakRef;
use gst::prelude::*;
use gst_base::BaseSink;
use gst_base::prelude::*;

use crate::elements::common::element::{clock_time, top_level};
use crate::elements::common::line_clock::{LineClock, SETBACK_PATIENCE};
use crate::timing::Span;

pub const CLOCK_NAME: &str = "GstSyncAudioSinkClock";
/// For the state change itself, and for learning the clock. Between these, it grows with the ring.
const LEAST_MARGIN: Span = Span::from_millis(60);
const LONGEST_MARGIN: Span = Span::from_millis(400);

/// A pipeline's own `delay`, and the one that its sinks gave it.
struct Loan {
    pipeline: WeakRef<gst::Pipeline>,
    own: gst::ClockTime,
    given: gst::ClockTime,
}

static LOANS: Mutex<Vec<Loan>> = Mutex::new(Vec::new());

/// The sink's pipeline, if that is about to start from zero by a clock that does not wait for it.
pub fn hurried_pipeline(sink: &BaseSink, own_clock: &LineClock) -> Option<gst::Pipeline> {
    let pipeline: gst::Pipeline = top_level(sink.upcast_ref()).downcast().ok()?;
    let clock = pipeline.provide_clock()?;
    // A group's element leaves the sink its time.
    let is_groups =
        clock.is::<LineClock>() && clock.name() != CLOCK_NAME && !LineClock::is_local(&clock);
    let starts = pipeline.start_time() == Some(gst::ClockTime::ZERO);
    (sink.is_sync() && starts && clock != *own_clock && !is_groups).then_some(pipeline)
}

/// A long `ring` was chosen to bear stalls, and so the start bears them too.
fn margin(ring: Span, clock_may_wait: bool) -> Span {
    let wait = SETBACK_PATIENCE * i64::from(clock_may_wait);
    (ring / 2).clamp(LEAST_MARGIN, LONGEST_MARGIN) + wait
}

pub fn give(pipeline: &gst::Pipeline, need: Span, ring: Span) {
    let is_other_sinks = (pipeline.provide_clock()).is_some_and(|clock| clock.name() == CLOCK_NAME);
    let given = clock_time(need + margin(ring, is_other_sinks));
    let mut loans = LOANS.lock().unwrap();
    if pipeline.delay() < given {
        let own = settle(&mut loans, pipeline);
        pipeline.set_delay(given);
        let pipeline = pipeline.downgrade();
        loans.push(Loan {
            pipeline,
            own,
            given,
        });
    }
}

/// Once the pipeline has chosen its base time, or has stopped.
pub fn take_back(sink: &BaseSink) {
    if let Ok(pipeline) = top_level(sink.upcast_ref()).downcast::<gst::Pipeline>() {
        let mut loans = LOANS.lock().unwrap();
        pipeline.set_delay(settle(&mut loans, &pipeline));
    }
}

/// Ends the pipeline's loan, if it has one, and returns the delay that its application wants.
fn settle(loans: &mut Vec<Loan>, pipeline: &gst::Pipeline) -> gst::ClockTime {
    let is_over = |loan: &mut Loan| loan.pipeline.upgrade().is_none_or(|own| own == *pipeline);
    let over = Vec::from_iter(loans.extract_if(.., is_over));
    let is_in_force = |loan: &&Loan| loan.pipeline == *pipeline && loan.given == pipeline.delay();
    over.iter()
        .find(is_in_force)
        .map_or(pipeline.delay(), |loan| loan.own)
}

/// Within a head start the running time is below zero, and wraps round. A step would count from there.
pub fn unwrap_start_time(sink: &BaseSink) {
    if sink
        .start_time()
        .is_some_and(|time| i64::try_from(time.nseconds()).is_err())
    {
        sink.set_start_time(gst::ClockTime::ZERO);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_for_another_sinks_clock_takes_nothing_of_the_margin() {
        assert_eq!(margin(Span::ZERO, true) - SETBACK_PATIENCE, LEAST_MARGIN);
        assert_eq!(
            margin(Span::from_millis(600), false),
            Span::from_millis(300)
        );
    }
}
