//! Small things that every element needs.

use std::panic::AssertUnwindSafe;

use gst::glib;
use gst::prelude::*;

use crate::timing::{PipelineTime, Span};

pub const AUTHOR: &str = "The audiosync developers";

/// A property's new value, whose type GObject has checked.
pub fn checked<'a, T: glib::value::FromValue<'a>>(value: &'a glib::Value) -> T {
    value.get().expect("type checked upstream")
}

pub fn pad_template(
    name: &str,
    direction: gst::PadDirection,
    caps: &gst::Caps,
) -> gst::PadTemplate {
    gst::PadTemplate::new(name, direction, gst::PadPresence::Always, caps)
        .expect("a valid pad name")
}

pub fn is_upstream_live(sinkpad: &gst::Pad) -> bool {
    let mut query = gst::query::Latency::new();
    sinkpad.peer_query(&mut query) && query.result().0
}

/// The running time of `position` in nanoseconds, which is negative before the segment.
pub fn running_time(
    segment: &gst::FormattedSegment<gst::ClockTime>,
    position: gst::ClockTime,
) -> Option<i64> {
    Some(match segment.to_running_time_full(position)? {
        gst::Signed::Positive(time) => i64::try_from(time.nseconds()).ok()?,
        gst::Signed::Negative(time) => -i64::try_from(time.nseconds()).ok()?,
    })
}

/// The time of `frame`, rounded down as GStreamer's own sources do.
pub fn frame_time(frame: u64, rate: u32) -> gst::ClockTime {
    let nanoseconds = u128::from(frame) * 1_000_000_000 / u128::from(rate);
    gst::ClockTime::from_nseconds(nanoseconds.min(gst::ClockTime::MAX.nseconds().into()) as u64)
}

/// The first frame that is not before `time`.
pub fn frame_at(time: gst::ClockTime, rate: u32) -> u64 {
    (u128::from(time.nseconds()) * u128::from(rate)).div_ceil(1_000_000_000) as u64
}

/// Nanoseconds that can be subtracted. Past 292 years they saturate.
pub fn signed(time: gst::ClockTime) -> i64 {
    time.nseconds().try_into().unwrap_or(i64::MAX)
}

pub fn span(time: gst::ClockTime) -> Span {
    Span::from_nanos(signed(time))
}

/// Zero if it is negative.
pub fn clock_time(span: Span) -> gst::ClockTime {
    gst::ClockTime::from_nseconds(span.nanos().max(0) as u64)
}

/// A clock's reading, or a base time.
pub fn instant(time: gst::ClockTime) -> PipelineTime {
    PipelineTime::from_nanos(signed(time))
}

/// The pipeline that `element` is in, or else the element itself.
pub fn top_level(element: &gst::Element) -> gst::Element {
    let parent = |element: &gst::Element| element.parent().and_downcast();
    let ancestors = std::iter::successors(Some(element.clone()), parent);
    ancestors.last().unwrap_or_else(|| element.clone())
}

/// Every sink in the pipeline that `element` is in.
pub fn sinks_beside(element: &gst::Element) -> Vec<gst_base::BaseSink> {
    let Ok(pipeline) = top_level(element).downcast::<gst::Bin>() else {
        return Vec::new();
    };
    let elements = pipeline.iterate_recurse().into_iter().flatten();
    elements
        .filter_map(|element| element.downcast().ok())
        .collect()
}

/// Runs `work` for an element from a thread or a callback. A panic becomes the element's error.
pub fn guarded<T>(element: &impl IsA<gst::Element>, work: impl FnOnce() -> T) -> Option<T> {
    let element = element.as_ref();
    let report =
        |panic| gst::subclass::post_panic_error_message(element, element.upcast_ref(), Some(panic));
    std::panic::catch_unwind(AssertUnwindSafe(work))
        .map_err(report)
        .ok()
}

pub fn debug_category(name: &str, description: &str) -> gst::DebugCategory {
    gst::DebugCategory::new(name, gst::DebugColorFlags::empty(), Some(description))
}

/// Fails with advice if the pipeline has no clock that can be followed exactly.
pub fn check_clock(element: &gst::Element) -> Result<(), gst::StateChangeError> {
    let problem = match element.clock() {
        None => "The pipeline has no clock; let it choose one, or set one",
        // Such a clock moves a buffer at a time.
        Some(clock) if clock.type_().name() == "GstAudioClock" && clock.name().contains("Src") => {
            "The pipeline runs by an audio source's clock, which is too coarse; set provide-clock=false on the source"
        }
        Some(_) => return Ok(()),
    };
    gst::element_error!(element, gst::CoreError::Clock, ("{problem}"));
    Err(gst::StateChangeError)
}
