//! `audiosync play`

use std::net::SocketAddr;
use std::ops::ControlFlow;

use anyhow::{Context, Result};
use gst::prelude::*;
use gstaudiosync::group::wire::Key;

use crate::group::{self, Access};
use crate::stream::receiver::{Receiver, Stamper};
use crate::stream::{self, Offer};
use gstaudiosync::device::list;
use gstaudiosync::system::interrupts;
use gstaudiosync::system::pipeline::{self, Running, make};

/// Silent subscriptions in a row before the user is told.
const ATTEMPTS: u32 = 3;

/// Be a speaker of the group that `audiosync serve` plays to
///
/// It waits for the server, outlives its restarts, and runs until Ctrl-C.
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
}

/// Two speakers on one machine differ in their device.
fn default_name(device: &str) -> String {
    const LONGEST: usize = 23;
    let tidy = |text: &str| {
        text.chars()
            .map(|c| if c.is_ascii_alphanumeric() { c } else { '-' })
            .collect::<String>()
    };
    let (host, device) = (tidy(&gst::glib::host_name()), tidy(device));
    let host = &host[..host.len().min(LONGEST)];
    if device == "default" {
        host.to_owned()
    } else {
        format!("{host}-{}", &device[device.len().saturating_sub(LONGEST)..])
    }
}

struct Speaker {
    server: SocketAddr,
    key: Option<Key>,
    music: gst_app::AppSrc,
    lighthouse: gst::Element,
    /// While the server answers.
    offer: Option<Offer>,
    receiver: Option<Receiver>,
    silent_attempts: u32,
}

impl Speaker {
    fn react(&mut self, message: &gst::Message) -> Result<()> {
        match message
            .structure()
            .map(|fields| (fields.name().as_str(), fields))
        {
            Some(("lighthouse-connected", fields)) => {
                let offer = serde_json::from_str(fields.get("info")?);
                self.offer = Some(offer.with_context(|| {
                    format!(
                        "the coordinator at {} is not `audiosync serve`",
                        self.server
                    )
                })?);
                self.receiver = None;
                eprintln!("Connected to {}", self.server);
            }
            Some(("lighthouse-unreachable", _)) => self.offer = None,
            Some(("lighthouse-correction", fields)) => group::describe_correction(fields)
                .into_iter()
                .for_each(|line| eprintln!("{line}")),
            _ => {}
        }
        Ok(())
    }

    /// Asks for the music anew whenever none comes.
    fn keep_subscribed(&mut self) -> Result<()> {
        let (Some(offer), Some(base_time)) = (
            &self.offer,
            self.music
                .base_time()
                .filter(|_| self.music.clock().is_some()),
        ) else {
            return Ok(());
        };
        match &self.receiver {
            Some(receiver) if receiver.is_alive()? => return Ok(()),
            Some(receiver) if !receiver.has_had_audio() => self.silent_attempts += 1,
            _ => self.silent_attempts = 0,
        }
        let reports_to = stream::address_beside(self.server);
        if self.silent_attempts == ATTEMPTS {
            eprintln!(
                "audiosync: the server answers but no music arrives; let UDP from its port {} through the firewall",
                reports_to.port()
            );
        }
        let ahead = self
            .lighthouse
            .property::<i64>("clock-offset")
            .saturating_add(base_time.nseconds() as i64);
        let stamper = Stamper {
            rate: offer.rate,
            zero: offer.zero.saturating_sub(ahead),
        };
        self.receiver = None;
        let receiver = self.receiver.insert(Receiver::start(
            offer,
            reports_to,
            self.key.as_ref(),
            stamper,
            &self.music,
        )?);
        self.lighthouse
            .set_property("info", serde_json::to_string(&receiver.subscription)?);
        Ok(())
    }
}

pub fn run(args: &Args) -> Result<()> {
    let (server, key) = args.access.resolve(&args.server)?;
    let (music, lighthouse, sink) = (
        stream::live_source(None),
        args.access.lighthouse("keeper", server)?,
        make("syncaudiosink")?,
    );
    lighthouse.set_property(
        "node-name",
        args.name
            .clone()
            .unwrap_or_else(|| default_name(&args.device)),
    );
    sink.set_property("device", &args.device);
    let pipeline = gst::Pipeline::new();
    pipeline::chain(
        &pipeline,
        &[
            music.upcast_ref(),
            &lighthouse,
            &make("audioconvert")?,
            &sink,
        ],
    )?;
    if let Some(name) = &args.mic {
        let microphone = list::source(name)?;
        pipeline.add(&microphone)?;
        microphone.link_pads(None, &lighthouse, Some("mic"))?;
    }

    interrupts::catch()?;
    let running = Running::start(&pipeline);
    let mut speaker = Speaker {
        server,
        key,
        music,
        lighthouse,
        offer: None,
        receiver: None,
        silent_attempts: 0,
    };
    running.watch(|message| {
        pipeline::report_warning(message);
        message.map_or(Ok(()), |message| speaker.react(message))?;
        speaker.keep_subscribed()?;
        Ok(if interrupts::came() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    })
}
