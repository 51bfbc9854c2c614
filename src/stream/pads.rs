//! Pads without an element, through which our own code pushes into a pipeline and takes from it.

use std::sync::{Arc, Mutex};

use gst::glib::{BoolError, bool_error};
use gst::prelude::*;

/// A pad that `element` has, or makes on request.
pub fn of(element: &gst::Element, name: &str) -> Result<gst::Pad, BoolError> {
    let pad = element
        .static_pad(name)
        .or_else(|| element.request_pad_simple(name));
    pad.ok_or_else(|| bool_error!("{} has no pad {name}", element.name()))
}

pub fn link(from: &gst::Pad, to: &gst::Pad) -> Result<(), BoolError> {
    let linked = from.link_full(to, gst::PadLinkCheck::empty());
    linked
        .map(drop)
        .map_err(|why| bool_error!("cannot link to {}: {why}", to.path_string()))
}

pub struct Inlet(gst::Pad);

impl Inlet {
    pub fn new(target: &gst::Pad) -> Result<Self, BoolError> {
        let pad = gst::Pad::new(gst::PadDirection::Src);
        link(&pad, target)?;
        pad.set_active(true)?;
        Ok(Self(pad))
    }

    fn begin(&self, caps: &gst::Caps) {
        if !self.0.has_current_caps() {
            let segment = gst::FormattedSegment::<gst::ClockTime>::new();
            self.0.push_event(gst::event::StreamStart::new("music"));
            self.0.push_event(gst::event::Caps::new(caps));
            self.0.push_event(gst::event::Segment::new(&segment));
        }
    }

    /// Returns once the elements have dealt with `buffer`. They post their own errors.
    pub fn push(&self, buffer: gst::Buffer, caps: &gst::Caps) {
        self.begin(caps);
        let _ = self.0.push(buffer);
    }

    pub fn push_list(&self, buffers: gst::BufferList, caps: &gst::Caps) {
        self.begin(caps);
        let _ = self.0.push_list(buffers);
    }

    /// `handle` sees the events that come upstream, and says whether it has dealt with each.
    pub fn on_event(&self, handle: impl Fn(&gst::Event) -> bool + Send + Sync + 'static) {
        (self.0).add_probe(
            gst::PadProbeType::EVENT_UPSTREAM,
            move |_, probed| match probed.event().is_some_and(&handle) {
                true => gst::PadProbeReturn::Handled,
                false => gst::PadProbeReturn::Ok,
            },
        );
    }
}

/// Keeps what comes out of a pad until it is asked for.
pub struct Collector {
    buffers: Arc<Mutex<Vec<gst::Buffer>>>,
    _pad: gst::Pad,
}

impl Collector {
    pub fn new(source: &gst::Pad) -> Result<Self, BoolError> {
        let buffers: Arc<Mutex<Vec<gst::Buffer>>> = Arc::default();
        let kept = buffers.clone();
        let _pad = drain(source, move |buffer| kept.lock().unwrap().push(buffer))?;
        Ok(Self { buffers, _pad })
    }

    pub fn take(&self) -> Vec<gst::Buffer> {
        std::mem::take(&mut self.buffers.lock().unwrap())
    }
}

/// Hands each buffer of `source` to `consume`, for as long as the pad that it returns is kept.
pub fn drain(
    source: &gst::Pad,
    consume: impl Fn(gst::Buffer) + Send + Sync + 'static,
) -> Result<gst::Pad, BoolError> {
    let pad = gst::Pad::builder(gst::PadDirection::Sink)
        .chain_function(move |_, _, buffer| {
            consume(buffer);
            Ok(gst::FlowSuccess::Ok)
        })
        .event_function(|_, _, _| true)
        .build();
    pad.set_active(true)?;
    link(source, &pad)?;
    Ok(pad)
}
