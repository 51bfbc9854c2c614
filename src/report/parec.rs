//! Captures a PulseAudio source channel by channel.
//!
//! `pulsesrc` has the server mix the source's channels to a speaker layout of its own choice, which
//! swaps and blends them. PulseAudio's own `parec` can ask for them as they are.

use std::os::fd::AsRawFd;
use std::process::{Child, Command, Stdio};

use anyhow::Result;
use gst::prelude::*;

use crate::system::pipeline::{self, make};

/// The running recorder, which ends with this.
pub struct Parec(Child);

impl Parec {
    pub fn start(source: &str, rate: i32, channels: i32) -> std::io::Result<Self> {
        let map: Vec<String> = (0..channels)
            .map(|channel| format!("aux{channel}"))
            .collect();
        Command::new("parec")
            .args([
                "--raw",
                "--no-remap",
                "--format=float32le",
                "--latency-msec=50",
                "--client-name=audiosync",
            ])
            .args([
                format!("--device={source}"),
                format!("--rate={rate}"),
                format!("--channels={channels}"),
            ])
            .arg(format!("--channel-map={}", map.join(",")))
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()
            .map(Self)
    }

    /// Adds the elements that read it to `pipeline`, and returns the last.
    pub fn connect(
        &self,
        pipeline: &gst::Pipeline,
        rate: i32,
        channels: i32,
    ) -> Result<gst::Element> {
        let caps = gst_audio::AudioCapsBuilder::new_interleaved()
            .format(gst_audio::AudioFormat::F32le)
            .rate(rate)
            .channels(channels);
        let source = make("fdsrc")?;
        let parser = make("rawaudioparse")?;
        source.set_property(
            "fd",
            self.0.stdout.as_ref().expect("it is piped").as_raw_fd(),
        );
        source.set_property("blocksize", 1u32 << 16);
        parser.set_property("use-sink-caps", true);
        pipeline::chain(
            pipeline,
            &[
                &source,
                &pipeline::caps_filter(&caps.channel_mask(0).build())?,
                &parser,
            ],
        )?;
        Ok(parser)
    }
}

impl Drop for Parec {
    fn drop(&mut self) {
        // It may have ended by itself.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
