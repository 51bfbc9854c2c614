//! Under a clock that the sink cannot hold, a pipeline that starts "now" would lose what is due
//! while the device plays out its buffer. So the pipeline is asked to start that much ahead.

use gst::glib::WeakRef;
use gst::prelude::*;
use gst_base::BaseSink;
use gst_base::prelude::*;

use crate::elements::common::element::{clock_time, top_level};
use crate::elements::common::line_clock::LineClock;
use crate::timing::Span;

/// For the state change itself, and for learning the clock.
const MARGIN: Span = Span::from_millis(60);

/// The `delay` that we gave a pipeline. It gets its own back when this is dropped.
pub struct HeadStart {
    pipeline: WeakRef<gst::Pipeline>,
    own: gst::ClockTime,
    given: gst::ClockTime,
}

/// The sink's pipeline, if that chooses its own base time by a clock that waits for nobody.
pub fn hurried_pipeline(sink: &BaseSink) -> Option<gst::Pipeline> {
    let pipeline: gst::Pipeline = top_level(sink.upcast_ref()).downcast().ok()?;
    let clock = pipeline.provide_clock()?;
    let is_hurried = sink.is_sync() && pipeline.start_time().is_some() && !clock.is::<LineClock>();
    is_hurried.then_some(pipeline)
}

impl HeadStart {
    /// `None` if the pipeline has enough already.
    pub fn give(pipeline: &gst::Pipeline, need: Span) -> Option<Self> {
        let own = pipeline.delay();
        let given = clock_time(need + MARGIN);
        (own < given).then(|| {
            pipeline.set_delay(given);
            Self {
                pipeline: pipeline.downgrade(),
                own,
                given,
            }
        })
    }
}

impl Drop for HeadStart {
    fn drop(&mut self) {
        if let Some(pipeline) = self
            .pipeline
            .upgrade()
            .filter(|own| own.delay() == self.given)
        {
            pipeline.set_delay(self.own);
        }
    }
}
