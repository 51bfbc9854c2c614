//! `audiosync play`

use std::ops::ControlFlow;

use anyhow::Result;
use gst::prelude::*;
use gstaudiosync::device::inputs;
use gstaudiosync::system::interrupts;
use gstaudiosync::system::pipeline::{self, Running, make};

use crate::group::{self, Access};
use crate::units;

/// Be a speaker of the group that `audiosync serve` plays to
///
/// It waits for the server and for its output, outlives their restarts, and runs until Ctrl-C.
#[derive(clap::Args)]
pub struct Args {
    /// Where `audiosync serve` runs
    #[arg(long, value_name = "HOST", default_value = "127.0.0.1")]
    server: String,
    #[command(flatten)]
    access: Access,
    /// The output: an ALSA device or a name from `devices`
    #[arg(long, default_value = "default")]
    device: String,
    /// A microphone beside the speaker, for calibration: an ALSA device or a name from `devices`
    #[arg(long)]
    mic: Option<String>,
    /// This speaker's name, unique in the group [default: the host's, with the device's if one is given]
    #[arg(long)]
    name: Option<String>,
    /// Let go of the output after this much silence, so that other programs can have it; 0 keeps it
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = units::timeout)]
    idle_timeout: u64,
}

/// Two speakers on one machine differ in their device.
fn default_name(device: &str) -> String {
    const LONGEST: usize = 23;
    let tidy = |text: &str| {
        text.chars()
            .map(|c| if c.is_ascii_alphanumeric() { c } else { '-' })
            .collect::<String>()
    };
    let host = tidy(&gst::glib::host_name());
    let device = tidy(device);
    let host = &host[..host.len().min(LONGEST)];
    if device == "default" {
        host.to_owned()
    } else {
        format!("{host}-{}", &device[device.len().saturating_sub(LONGEST)..])
    }
}

/// `is_lost` remembers whether the output is away.
fn print_news(fields: &gst::StructureRef, server: &str, is_lost: &mut bool) {
    let line = match fields.name().as_str() {
        "lighthouse-connected" => Some(format!("Connected to {server}")),
        "lighthouse-correction" => group::describe_correction(fields),
        "syncaudiosink-device" => {
            let was_lost = std::mem::replace(is_lost, fields.get("state") == Ok("lost"));
            (was_lost && !*is_lost).then(|| "The audio device is back".to_owned())
        }
        _ => None,
    };
    line.inspect(|line| eprintln!("{line}"));
}

pub fn run(args: &Args) -> Result<()> {
    let source = args.access.element("lighthousesrc", &args.server)?;
    let name = args.name.clone();
    source.set_property(
        "node-name",
        name.unwrap_or_else(|| default_name(&args.device)),
    );
    let sink = make("syncaudiosink")?;
    sink.set_property("device", &args.device);
    sink.set_property("reconnect", true);
    sink.set_property("idle-timeout", args.idle_timeout);
    let pipeline = gst::Pipeline::new();
    pipeline::chain(&pipeline, &[&source, &make("audioconvert")?, &sink])?;
    if let Some(name) = &args.mic {
        let microphone = inputs::source(name)?;
        pipeline.add(&microphone)?;
        microphone.link_pads(None, &source, Some("mic"))?;
    }

    interrupts::catch()?;
    let server = args.access.address(&args.server);
    let mut is_lost = false;
    Running::start(&pipeline).watch(|message| {
        pipeline::report_warning(message);
        if let Some(fields) = message.and_then(|message| message.structure()) {
            print_news(fields, &server, &mut is_lost);
        }
        Ok(if interrupts::came() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    })
}
