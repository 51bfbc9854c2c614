//! A few elements that are used like a function, in the caller's thread.

use gst::prelude::*;

use super::pads::{self, Collector, Inlet};
use super::rtp::Error;
use crate::system::pipeline::{self, Running};

pub struct Stage {
    /// First, so that it stops before its pads go.
    running: Running,
    caps: gst::Caps,
    inlet: Inlet,
    output: Collector,
}

impl Stage {
    /// `caps` are those of what goes in.
    pub fn of_chain(elements: &[gst::Element], caps: gst::Caps) -> Result<Self, Error> {
        let pipeline = gst::Pipeline::new();
        pipeline.add_many(elements)?;
        for pair in elements.windows(2) {
            pair[0].link(&pair[1])?;
        }
        let last = &elements[elements.len() - 1];
        let ends = [pads::of(&elements[0], "sink")?, pads::of(last, "src")?];
        Self::between(&pipeline, ends, caps)
    }

    pub fn between(
        pipeline: &gst::Pipeline,
        [input, output]: [gst::Pad; 2],
        caps: gst::Caps,
    ) -> Result<Self, Error> {
        Ok(Self {
            inlet: Inlet::new(&input)?,
            output: Collector::new(&output)?,
            running: Running::start(pipeline),
            caps,
        })
    }

    pub fn process(&self, buffers: impl IntoIterator<Item = gst::Buffer>) -> Vec<gst::Buffer> {
        for buffer in buffers {
            self.inlet.push(buffer, &self.caps);
        }
        self.output.take()
    }

    pub fn check(&self) -> Result<(), pipeline::Error> {
        self.running.check()
    }
}
