//! `audiosync serve`

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use gst::prelude::*;
use gstaudiosync::group::budget::{Budget, LATENCIES};
use gstaudiosync::report::files;
use gstaudiosync::server::sources::{News, Options, Sources, spec};
use gstaudiosync::system::interrupts;
use gstaudiosync::system::pipeline::{self, Running};
use gstaudiosync::timing::Span;

use crate::group::{self, Access};
use crate::units;

const OPUS_RATE: u32 = 48_000;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Codec {
    /// PCM of 16 or 24 bits, as the source has; about 1.6 or 2.4 Mbit/s for each speaker
    Lossless,
    /// About 0.2 Mbit/s for each speaker
    Opus,
}

const SOURCES: &str = "\
Sources:
  FILE, FOLDER, URL, LIST.m3u, LIST.pls    Played in order, from when the first speaker has joined
  -                                        The same, from standard input
  stdin://?sampleformat=44100:16:2         The same, as raw PCM in another format
  pipe:///PATH[?mode=read]                 A FIFO, which is made unless the mode is read
  tcp://ADDRESS:PORT[?mode=client]         Listens there, or connects
  process:///PROGRAM?params=WORDS          What a program writes; log_stderr=false hides its messages
  alsa://?device=NAME                      What a sound card records
  pipewire://                              An output that desktop programs can play into

The last five are live, and take these settings too, joined by &: name=NAME,
sampleformat=RATE:BITS:CHANNELS (48000:16:2) and silence_threshold_percent=LEVEL (0).
Of several sources, the first that has sound is played.";

/// Play music to a group of speakers, and coordinate it
#[derive(clap::Args)]
#[command(after_help = SOURCES, after_long_help = SOURCES)]
pub struct Args {
    /// What to play
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<String>,
    /// Where to listen: 0.0.0.0 for the whole network, which needs --key-file
    #[arg(long, default_value = "127.0.0.1")]
    address: String,
    #[command(flatten)]
    access: Access,
    /// Calibrate once this many devices have joined, and for each new one after; 0 only on request
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(..=64))]
    group_size: u32,
    #[arg(long, value_enum, default_value_t = Codec::Lossless)]
    codec: Codec,
    /// Sampling rate of the lossless stream [default: the first source's, or 48000 if that is low]
    #[arg(long, value_name = "HZ", value_parser = clap::value_parser!(u32).range(8_000..=192_000))]
    rate: Option<u32>,
    /// From the server to the speakers, 100ms to 10s; more bears a worse network
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = units::run_time)]
    latency: u64,
    /// Start over after the last track
    #[arg(long)]
    repeat: bool,
    /// Keep the corrections here, so that a restart needs no calibration
    #[arg(long, value_name = "FILE")]
    state_file: Option<PathBuf>,
    /// Make the sound leave the speakers together, or arrive together at one microphone
    #[arg(long, default_value = "speakers", value_parser = ["speakers", "listener"])]
    align: String,
    /// The device with that microphone, if there are several
    #[arg(long, value_name = "NAME")]
    listener: Option<String>,
    /// Metres that cannot be measured, as in kitchen:hall=3.2,kitchen:porch=5
    #[arg(long, value_name = "LIST")]
    distances: Option<String>,
    /// Peak level of the calibration sweep, from 0 to 1
    #[arg(long, value_name = "LEVEL", default_value_t = 0.25)]
    blink_level: f64,
}

fn sink(args: &Args) -> Result<gst::Element> {
    ensure!(
        (0.0..=1.0).contains(&args.blink_level),
        "--blink-level must be from 0 to 1"
    );
    ensure!(
        LATENCIES.contains(&Span::from_nanos(args.latency as i64)),
        "--latency must be from 100ms to 10s"
    );
    let is_opus = args.codec == Codec::Opus;
    ensure!(
        !is_opus || args.rate.is_none_or(|rate| rate == OPUS_RATE),
        "Opus runs at {OPUS_RATE} Hz; leave out --rate"
    );
    let sink = args.access.element("lighthousesink", &args.address)?;
    // No speaker on this machine is then taken for the coordinator's own.
    sink.set_property("node-name", format!("server-{}", std::process::id()));
    sink.set_property_from_str("codec", if is_opus { "opus" } else { "lossless" });
    sink.set_property("group-size", args.group_size);
    sink.set_property("live-latency", args.latency);
    sink.set_property(
        "state-file",
        args.state_file
            .as_deref()
            .map(files::location)
            .transpose()?,
    );
    sink.set_property_from_str("align", &args.align);
    sink.set_property("listener", &args.listener);
    sink.set_property("distances", &args.distances);
    sink.set_property("blink-level", args.blink_level);
    Ok(sink)
}

/// `joined` holds the names that have been announced.
fn print_news(fields: &gst::StructureRef, joined: &mut BTreeSet<String>) -> Result<()> {
    let text = |field: &str| fields.get::<&str>(field);
    match fields.name().as_str() {
        "lighthouse-subscribed" => {
            let name = text("name")?;
            joined.insert(name.to_owned());
            group::say(&format!("{name} has joined from {}", text("address")?));
        }
        "lighthouse-left" if joined.remove(text("name")?) => {
            group::say(&format!("{} has left", text("name")?))
        }
        "lighthouse-round" => {
            let speakers = fields.get::<gst::ArrayRef>("speakers")?;
            let names = Vec::from_iter(speakers.iter().filter_map(|name| name.get::<&str>().ok()));
            group::say(&format!(
                "Calibrating: a {} round of {}",
                text("kind")?,
                names.join(", ")
            ));
        }
        "lighthouse-followed" => {
            let growth = Span::from_nanos(fields.get("growth")?);
            let verb = if growth > Span::ZERO {
                "grown"
            } else {
                "shrunk"
            };
            let size = growth.abs();
            group::say(&format!(
                "The latency of {} has {verb} by {size:.3}; that is cancelled",
                text("name")?
            ));
        }
        "lighthouse-result" => {
            let speakers = fields.get::<gst::ArrayRef>("speakers")?;
            let lines = speakers.iter().filter_map(|speaker| {
                group::describe_correction(speaker.get::<&gst::StructureRef>().ok()?)
            });
            lines.for_each(|line| group::say(&line));
        }
        _ => {}
    }
    Ok(())
}

fn print_source_news(news: News) {
    match news {
        News::Playing(title) => group::say(&format!("Playing {title}")),
        News::Trouble(text) => group::say(&format!("audiosync: {text}")),
    }
}

pub fn run(args: &Args) -> Result<()> {
    let sink = sink(args)?;
    let specs = spec::parse(&args.sources)?;
    let options = Options {
        budget: Budget(Span::from_nanos(args.latency as i64)),
        rate: (args.rate).or((args.codec == Codec::Opus).then_some(OPUS_RATE)),
        repeats: args.repeat,
        tell: Arc::new(print_source_news),
    };
    let sources = Sources::open(specs, &options)?;
    sink.set_property("rate", sources.rate());
    let pipeline = gst::Pipeline::new();
    sources.set_time_of(&pipeline);
    pipeline::chain(&pipeline, &[&sources.element, &sink])?;
    let running = Running::start(&pipeline);
    running
        .check_start()
        .map_err(|why| group::in_flags(why.into()))?;
    let address = args.access.address(&args.address);
    let waits = if sources.has_playlist() {
        "; the music starts with the first speaker"
    } else {
        ""
    };
    group::say(&format!("Listening on {address}{waits}."));

    interrupts::catch()?;
    let mut joined = BTreeSet::new();
    let mut is_awaited = false;
    let watched = running.watch_every(Span::from_secs(3), |message| -> Result<_> {
        message.inspect(|message| group::report_warning(message));
        if let Some(fields) = message.and_then(|message| message.structure()) {
            print_news(fields, &mut joined)?;
            if fields.name() == "lighthouse-subscribed" && !std::mem::replace(&mut is_awaited, true)
            {
                let sink = sink.clone();
                sources.welcome_speaker(move || sink.property("calibrating"))?;
            }
        }
        Ok(if interrupts::came() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    });
    watched.map_err(group::in_flags)?;
    let failures = sources.failures();
    ensure!(
        failures == 0,
        "{failures} of the tracks could not be played"
    );
    Ok(())
}
