//! The values of a controlled property, one for each frame.

use std::ops::Range;

use gst::glib::translate::{IntoGlib, ToGlibPtr, from_glib};
use gst::prelude::*;

/// An array's values are a whole number of nanoseconds apart, which no usual rate has. Over this
/// many, that adds up to less than a hundredth of a sample at 48 kHz.
const ARRAY: usize = 64;
/// A frame's time is rounded, and a control point's may be rounded the other way.
const ROUNDING: gst::ClockTime = gst::ClockTime::from_nseconds(2);

/// The binding that controls `property`, if there is one and it is enabled.
pub fn active_binding(
    object: &impl IsA<gst::Object>,
    property: &str,
) -> Option<gst::ControlBinding> {
    object
        .control_binding(property)
        .filter(|binding| !binding.is_disabled())
}

/// The value at each of `frames`, with a boolean as 0 or 1. Where the source has none, the last holds.
pub fn values(
    binding: &gst::ControlBinding,
    mut current: f64,
    frames: Range<u64>,
    time_of: impl Fn(u64) -> gst::ClockTime,
) -> Vec<f64> {
    let time_of = |frame: u64| time_of(frame).saturating_add(ROUNDING);
    let mut values = Vec::new();
    for first in frames.clone().step_by(ARRAY) {
        let end = frames.end.min(first + ARRAY as u64);
        let part = array(
            binding,
            [time_of(first), time_of(end - 1)],
            (end - first) as usize,
        );
        let one_by_one = || {
            (first..end)
                .map(|frame| single(binding, time_of(frame)))
                .collect()
        };
        values.extend(part.unwrap_or_else(one_by_one).into_iter().map(|value| {
            current = value.unwrap_or(current);
            current
        }));
    }
    values
}

fn single(binding: &gst::ControlBinding, time: gst::ClockTime) -> Option<f64> {
    let value = ControlBindingExt::value(binding, time)?;
    (value.get::<f64>().ok()).or_else(|| value.get::<bool>().ok().map(f64::from))
}

/// `count` values from the first of `ends` to the second. `None` if they cannot be had as an array.
fn array(
    binding: &gst::ControlBinding,
    ends: [gst::ClockTime; 2],
    count: usize,
) -> Option<Vec<Option<f64>>> {
    // Another kind of binding may write values of another type than the property's.
    if binding.type_().name() != "GstDirectControlBinding" {
        return None;
    }
    let property = binding
        .object()?
        .find_property(&binding.property::<String>("name"))?;
    let length = ends[1].checked_sub(ends[0])?.nseconds();
    let interval = length.div_ceil((count as u64 - 1).max(1));
    let fill = |values: gst::glib::ffi::gpointer| -> bool {
        // SAFETY: `values` has room for `count` of the property's type, which is what gets written.
        unsafe {
            from_glib(gst::ffi::gst_control_binding_get_value_array(
                binding.to_glib_none().0,
                ends[0].into_glib(),
                interval,
                count as u32,
                values,
            ))
        }
    };
    // What the source has no value for is left as it is.
    match property.value_type() {
        gst::glib::Type::F64 => {
            let mut numbers = vec![f64::NAN; count];
            fill(numbers.as_mut_ptr().cast());
            let known = |number: f64| (!number.is_nan()).then_some(number);
            Some(numbers.into_iter().map(known).collect())
        }
        gst::glib::Type::BOOL => {
            let mut flags: Vec<gst::glib::ffi::gboolean> = vec![-1; count];
            fill(flags.as_mut_ptr().cast());
            let known = |flag: i32| (flag >= 0).then(|| f64::from(flag != 0));
            Some(flags.into_iter().map(known).collect())
        }
        _ => None,
    }
}
