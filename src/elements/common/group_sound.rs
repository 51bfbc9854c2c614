//! How a group's speaker has `syncaudiosink` apply its volume, its channel and a delay set by hand.
//!
//! The speaker makes its output some 400 ms ahead, but the sink can still change what leaves its ring.
//! So a query hands the settings over, and an event marks any audio that has them already.

use gst::prelude::*;

use crate::playout::{Baked, Gains};
use crate::timing::Span;

const QUERY: &str = "audiosync-sound";
const SHIFT_QUERY: &str = "audiosync-shift";
const EVENT: &str = "audiosync-applied";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct GroupSound {
    pub gain: f64,
    /// As in [`Gains`].
    pub crossing: [f64; 2],
}

/// The parts of a [`GroupSound`] that one of the two elements applies.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Applied {
    pub gain: bool,
    pub channel: bool,
}

impl Default for GroupSound {
    fn default() -> Self {
        Self {
            gain: 1.0,
            crossing: [0.0; 2],
        }
    }
}

fn only_link(pad: &gst::Pad) -> Option<gst::Pad> {
    let mut links = pad.iterate_internal_links().into_iter().flatten();
    links.next().filter(|_| links.next().is_none())
}

/// The last pad that `source` leads to, before any element that splits the audio or mixes it with more.
/// It also ends at an input that is not `passable`.
fn end_of_line(source: &gst::Pad, passable: fn(&gst::Pad) -> bool) -> Option<gst::Pad> {
    let input = source.peer()?;
    match only_link(&input).filter(|output| only_link(output).is_some() && passable(&input)) {
        Some(output) => end_of_line(&output, passable),
        None => Some(input),
    }
}

/// Others, such as a mixer, may hold or drop buffers whose timestamps do not fit the clock.
fn ignores_the_clock(input: &gst::Pad) -> bool {
    let is_plain = |element: gst::Element| {
        (element.is::<gst_base::BaseTransform>() && !element.has_property("sync"))
            || element.factory().is_some_and(|own| own.name() == "queue")
    };
    input.is::<gst::ProxyPad>() || input.parent_element().is_some_and(is_plain)
}

/// Returns whether there is a sink after `source` that has answered.
fn ask_sink(source: &gst::Pad, passable: fn(&gst::Pad) -> bool, query: &mut gst::QueryRef) -> bool {
    let is_sink = |pad: &gst::Pad| {
        pad.parent()
            .is_some_and(|own| own.is::<gst_base::BaseSink>())
    };
    let sink = end_of_line(source, passable).filter(is_sink);
    sink.is_some_and(|pad| pad.query(query))
}

/// Returns whether the sink after `source` now plays everything `shift` after its timestamp.
pub fn hand_over_shift(shift: Span, source: &gst::Pad) -> bool {
    let fields = gst::Structure::builder(SHIFT_QUERY).field("shift", shift.nanos());
    let mut query = gst::query::Custom::new(fields.build());
    ask_sink(source, ignores_the_clock, &mut query)
}

pub fn shift_of(query: &gst::QueryRef) -> Option<Span> {
    let fields = query.structure().filter(|own| own.name() == SHIFT_QUERY)?;
    fields.get("shift").ok().map(Span::from_nanos)
}

impl GroupSound {
    pub fn gains(self, is_stereo: bool) -> Gains {
        let mut gains = Gains::default();
        gains.factors[Gains::GROUP] = self.gain;
        if is_stereo {
            gains.crossing = self.crossing;
        }
        gains
    }

    /// Returns what the sink after `source` will apply.
    pub fn hand_over(self, source: &gst::Pad) -> Applied {
        let fields = gst::Structure::builder(QUERY)
            .field("gain", self.gain)
            .field("left-from-right", self.crossing[0])
            .field("right-from-left", self.crossing[1]);
        let mut query = gst::query::Custom::new(fields.build());
        Applied {
            gain: ask_sink(source, |_| true, &mut query),
            channel: (query.structure()).is_some_and(|own| own.get("takes-channel") == Ok(true)),
        }
    }

    pub fn of(query: &gst::QueryRef) -> Option<Self> {
        let fields = query.structure().filter(|own| own.name() == QUERY)?;
        Some(Self {
            gain: fields.get("gain").ok()?,
            crossing: [
                fields.get("left-from-right").ok()?,
                fields.get("right-from-left").ok()?,
            ],
        })
    }

    pub fn answer(query: &mut gst::QueryRef, takes_channel: bool) {
        query.structure_mut().set("takes-channel", takes_channel);
    }
}

impl Applied {
    pub fn rest(self) -> Self {
        Self {
            gain: !self.gain,
            channel: !self.channel,
        }
    }

    pub fn mark(self, baked: &mut Baked) {
        baked.factors[Gains::GROUP] = self.gain;
        baked.crossing = self.channel;
    }

    pub fn to_event(self) -> gst::Event {
        let fields = gst::Structure::builder(EVENT)
            .field("gain", self.gain)
            .field("channel", self.channel);
        gst::event::CustomDownstream::new(fields.build())
    }

    pub fn of(event: &gst::EventRef) -> Option<Self> {
        let fields = event.structure().filter(|own| own.name() == EVENT)?;
        Some(Self {
            gain: fields.get("gain").ok()?,
            channel: fields.get("channel").ok()?,
        })
    }
}
