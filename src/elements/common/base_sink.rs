//! What both sinks need of their base class, and the bindings do not cover.

use gst::glib::translate::from_glib;
use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_base::prelude::*;

use super::element::{clock_time, span};
use crate::timing::Span;

/// Takes the bindings' `prepare` out of a sink's class. With any there, the base class looks at each
/// buffer twice, which makes it play the buffers that a step skips.
pub fn remove_prepare<T>(class: &mut T::Class)
where
    T: ObjectSubclass<Type: IsA<gst_base::BaseSink>>,
{
    // SAFETY: a subclass's class structure starts with its parent's.
    let class =
        unsafe { &mut *std::ptr::from_mut(class).cast::<gst_base::ffi::GstBaseSinkClass>() };
    class.prepare = None;
    class.prepare_list = None;
}

/// Completes a pending preroll and waits for PLAYING. The preroll lock must be held, as it is
/// while a buffer or a serialised event is handled.
pub fn preroll(sink: &gst_base::BaseSink) -> Result<gst::FlowSuccess, gst::FlowError> {
    // SAFETY: the object to preroll on may be null.
    let flow: gst::FlowReturn = unsafe {
        from_glib(gst_base::ffi::gst_base_sink_do_preroll(
            sink.as_ptr(),
            std::ptr::null_mut(),
        ))
    };
    flow.into_result()
}

/// Waits until the base class would render `running_time`. Its own way to do so leaves a pause
/// that comes meanwhile unfinished. The preroll lock must be held.
pub fn wait(
    sink: &gst_base::BaseSink,
    running_time: Span,
) -> Result<gst::FlowSuccess, gst::FlowError> {
    loop {
        if sink
            .sink_pad()
            .pad_flags()
            .contains(gst::PadFlags::FLUSHING)
        {
            return Err(gst::FlowError::Flushing);
        }
        preroll(sink)?;
        let later = span(sink.latency()) + Span::from_nanos(sink.ts_offset());
        let (waited, _) =
            sink.wait_clock(clock_time(running_time + later - span(sink.render_delay())));
        if waited != Err(gst::ClockError::Unscheduled) {
            return Ok(gst::FlowSuccess::Ok);
        }
    }
}
