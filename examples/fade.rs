//! Fades a tone in, moves it from left to right and fades it out, each on its exact sample.
//!
//!     cargo run --example fade -- [DEVICE]

mod common;

use anyhow::{Context, Result};
use gst::prelude::*;
use gst_controller::prelude::*;
use gst_controller::{DirectControlBinding, InterpolationControlSource, InterpolationMode};

/// Has `volume` go in straight lines through `points`, which are seconds with a volume.
fn automate(object: &gst::Object, points: &[(u64, f64)]) {
    let source = InterpolationControlSource::new();
    source.set_mode(InterpolationMode::Linear);
    for &(seconds, volume) in points {
        source.set(gst::ClockTime::from_seconds(seconds), volume);
    }
    // A binding that is not absolute would map 0..1 onto the property's whole range of 0..10.
    let binding = DirectControlBinding::new_absolute(object, "volume", &source);
    object
        .add_control_binding(&binding)
        .expect("volume is controllable");
}

fn main() -> Result<()> {
    let pipeline = common::launch(
        "audiotestsrc volume=0.3 num-buffers=40 samplesperbuffer=4800 ! audio/x-raw,rate=48000,channels=2 \
         ! syncaudiosink name=sink",
    )?;
    let sink = pipeline.by_name("sink").context("no sink")?;
    sink.set_property("device", std::env::args().nth(1));
    automate(sink.upcast_ref(), &[(0, 0.0), (1, 1.0), (3, 1.0), (4, 0.0)]);

    // The channels appear once the caps are known.
    let channels = sink
        .dynamic_cast_ref::<gst::ChildProxy>()
        .context("no children")?;
    channels.connect_child_added(|_, channel, name| {
        let (from, to) = if name == "channel0" {
            (1.0, 0.0)
        } else {
            (0.0, 1.0)
        };
        automate(
            channel.downcast_ref().expect("a GstObject"),
            &[(0, from), (1, from), (3, to)],
        );
    });
    common::run(&pipeline, |_| Ok(()))
}
