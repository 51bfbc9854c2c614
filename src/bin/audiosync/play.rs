//! `audiosync play`

use std::cell::RefCell;

use anyhow::Result;
use gst::prelude::*;
use gstaudiosync::group::sound::Channel;
use gstaudiosync::report::files;
use gstaudiosync::server::joining::finder::Place;
use gstaudiosync::server::speaker::{News, Speaker};
use gstaudiosync::system::{interrupts, pipeline};

use crate::{config, group, units};

/// Be a speaker of the group that `audiosync serve` plays to
///
/// It waits for the server and for its output, outlives their restarts, and runs until Ctrl-C.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    server: group::Server,
    /// The output: an ALSA device or a name from `devices`
    #[arg(long, default_value = "default")]
    device: String,
    /// A microphone beside the speaker, for calibration: an ALSA device or a name from `devices`
    #[arg(long)]
    mic: Option<String>,
    /// Use the microphone only for blinks, and do not listen to the music for changes of latency
    #[arg(long)]
    no_listen: bool,
    /// This speaker's name, unique in the group [default: the host's, with the device's if one is given]
    #[arg(long)]
    name: Option<String>,
    /// The side of the music to play, so that two speakers make a stereo pair
    #[arg(long, value_enum, default_value_t = Channel::Stereo)]
    channel: Channel,
    /// Let go of the output after this much silence or muting, so that other programs can have it;
    /// 0 keeps it [default: 10s, but HDMI and Bluetooth are kept, since they wake slowly]
    #[arg(long, value_name = "TIME", value_parser = units::timeout)]
    idle_timeout: Option<u64>,
    #[command(flatten)]
    _config: config::Args,
}

fn describe_correction(fields: &gst::StructureRef) -> Option<String> {
    Some(group::describe_correction(
        fields.get("name").ok()?,
        fields.get("correction").ok()?,
        fields.get("uncertainty").ok()?,
        fields.get("includes-flight").ok()?,
    ))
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
        "lighthouse-correction" => describe_correction(fields),
        "syncaudiosink-device" => {
            let was_lost = std::mem::replace(is_lost, fields.get("state") == Ok("lost"));
            (was_lost && !*is_lost).then(|| "The audio device is back".to_owned())
        }
        _ => None,
    };
    line.inspect(|line| group::say(line));
}

pub fn run(args: &Args) -> Result<()> {
    let name = (args.name.clone()).unwrap_or_else(|| default_name(&args.device));
    let server = RefCell::new(String::new());
    let source = |place: &Place| {
        let source = pipeline::make("lighthousesrc")?;
        source.set_property("address", &place.host);
        source.set_property("port", u32::from(place.port));
        source.set_property(
            "key-file",
            place.key_file.as_deref().map(files::location).transpose()?,
        );
        source.set_property("node-name", &name);
        source.set_property("follow-music", !args.no_listen);
        source.set_property_from_str("channel", args.channel.name());
        server.replace(place.to_string());
        Ok(source)
    };
    let mut is_lost = false;
    let mut tell = |news: News| match news {
        News::Trouble(text) => group::complain(&text),
        News::Message(message) => {
            group::report_warning(message);
            if let Some(fields) = message.structure() {
                print_news(fields, &server.borrow(), &mut is_lost);
            }
        }
    };
    interrupts::catch()?;
    let mut speaker = Speaker {
        finder: &args.server.finder(),
        source: &source,
        device: &args.device,
        microphone: args.mic.as_deref(),
        idle_timeout: args.idle_timeout,
        tell: &mut tell,
    };
    speaker.run().map_err(group::in_flags)
}
