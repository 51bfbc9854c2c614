//! `audiosync serve`

use std::net::SocketAddr;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Error, Result, ensure};
use gst::prelude::*;
use gstaudiosync::node::key_file;

use crate::group::{self, Access};
use crate::stream::sender::Sender;
use crate::stream::{self, Codec, Offer};
use crate::units;
use gstaudiosync::report::files;
use gstaudiosync::server::playlist::{self, FRAME_SIZE, Playlist};
use gstaudiosync::system::interrupts;
use gstaudiosync::system::pipeline::{self, Running};

const CHUNKS_A_SECOND: u32 = 50;
const OPUS_RATE: u32 = 48_000;
/// The part of the latency that a speaker needs for itself; in the rest, packets can be asked for again.
const SPEAKER_LATENCY_MS: u32 = 400;
/// From the first speaker's arrival to the music, so that it hears the start.
const PRELUDE: gst::ClockTime = gst::ClockTime::SECOND;
/// After the last track, beyond the latency: the longest correction.
const CODA: gst::ClockTime = gst::ClockTime::from_mseconds(2500);

/// Play files or URLs to a group of speakers, and coordinate it
///
/// The music starts when the first speaker has joined.
#[derive(clap::Args)]
pub struct Args {
    /// Files or URLs, played in order
    #[arg(value_name = "URI", required = true)]
    uris: Vec<String>,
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
    /// Sampling rate of the lossless stream [default: the first track's]
    #[arg(long, value_name = "HZ", value_parser = clap::value_parser!(u32).range(8_000..=192_000))]
    rate: Option<u32>,
    /// From the server to the speakers, 600ms to 10s; more bears a worse network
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

fn coordinator(args: &Args, address: SocketAddr, offer: &Offer) -> Result<gst::Element> {
    ensure!(
        (0.0..=1.0).contains(&args.blink_level),
        "--blink-level must be from 0 to 1"
    );
    let element = args.access.lighthouse("coordinator", address)?;
    element.set_property("node-name", format!("server-{:x}", offer.session));
    element.set_property("info", serde_json::to_string(offer)?);
    element.set_property("group-size", args.group_size);
    element.set_property("live-latency", args.latency);
    element.set_property(
        "state-file",
        args.state_file
            .as_deref()
            .map(files::location)
            .transpose()?,
    );
    element.set_property_from_str("align", &args.align);
    element.set_property("listener", &args.listener);
    element.set_property("distances", &args.distances);
    element.set_property("blink-level", args.blink_level);
    Ok(element)
}

/// What the feeding thread is told.
#[derive(Default)]
struct Cues {
    start: AtomicBool,
    stop: AtomicBool,
}

/// Sends silence, then the playlist, then silence until all have played it. Each frame leaves at its time.
fn feed(
    playlist: &mut Playlist,
    audio: &gst_app::AppSrc,
    offer: &Offer,
    latency: gst::ClockTime,
    cues: &Cues,
) {
    let (clock, zero) = (
        gst::SystemClock::obtain(),
        gst::ClockTime::from_nseconds(offer.zero as u64),
    );
    let frames = offer.rate / CHUNKS_A_SECOND;
    let time_of = |chunk: u64| {
        gst::ClockTime::SECOND
            .mul_div_ceil(chunk * u64::from(frames), offer.rate.into())
            .unwrap_or_default()
    };
    let (mut starts, mut ends) = (None, None);
    for (time, next) in (0..).map(|chunk| (time_of(chunk), time_of(chunk + 1))) {
        if cues.stop.load(Ordering::Relaxed) || ends.is_some_and(|end| time > end) {
            return;
        }
        let _ = clock.new_single_shot_id(zero + time).wait();
        starts = starts.or(cues.start.load(Ordering::Relaxed).then_some(time + PRELUDE));
        let mut music = None;
        if ends.is_none() && starts.is_some_and(|start| time >= start) {
            // A slow source may use up a little of the latency; after that, silence keeps the time.
            music = playlist.read(
                frames as usize,
                (zero + time + latency / 8).saturating_sub(clock.time()),
            );
            ends = music.is_none().then_some(time + latency + CODA);
        }
        let mut buffer = gst::Buffer::from_mut_slice(
            music.unwrap_or_else(|| vec![0; frames as usize * FRAME_SIZE]),
        );
        buffer.make_mut().set_pts(time);
        buffer.make_mut().set_duration(next - time);
        // A failure comes as a message.
        let _ = audio.push_buffer(buffer);
    }
}

fn react(fields: &gst::StructureRef, sender: &mut Sender, cues: &Cues) -> Result<()> {
    match fields.name().as_str() {
        "lighthouse-joined" => {
            let (name, host) = (fields.get("name")?, fields.get::<&str>("address")?);
            if let Ok(subscription) = serde_json::from_str(fields.get("info")?)
                && sender.add(name, host.parse()?, &subscription)?
            {
                eprintln!("{name} has joined from {host}");
                cues.start.store(true, Ordering::Relaxed);
            }
        }
        "lighthouse-left" => {
            eprintln!("{} has left", fields.get::<&str>("name")?);
            sender.remove(fields.get("name")?);
        }
        "lighthouse-round" => eprintln!("Calibrating: a {} round", fields.get::<&str>("kind")?),
        "lighthouse-result" => {
            let speakers = fields.get::<gst::ArrayRef>("speakers")?;
            let lines = speakers.iter().filter_map(|speaker| {
                group::describe_correction(speaker.get::<&gst::StructureRef>().ok()?)
            });
            lines.for_each(|line| eprintln!("{line}"));
        }
        _ => {}
    }
    Ok(())
}

pub fn run(args: &Args) -> Result<()> {
    let latency = gst::ClockTime::from_nseconds(args.latency.min(u64::MAX - 1));
    ensure!(
        (600..=10_000).contains(&latency.mseconds()),
        "--latency must be from 600ms to 10s"
    );
    ensure!(
        args.codec != Codec::Opus || args.rate.is_none_or(|rate| rate == OPUS_RATE),
        "Opus runs at {OPUS_RATE} Hz; leave out --rate"
    );
    let (address, key) = args.access.resolve(&args.address)?;
    let uris = args
        .uris
        .iter()
        .map(|uri| playlist::uri(uri))
        .collect::<Result<_>>()?;
    let mut playlist = Playlist::open(
        uris,
        if args.codec == Codec::Opus {
            Some(OPUS_RATE)
        } else {
            args.rate
        },
        args.repeat,
    )?;

    let offer = Offer {
        session: key_file::random_id().map_err(Error::msg)?,
        codec: args.codec,
        rate: playlist.rate,
        // A coordinator's time is the system clock's.
        zero: gst::SystemClock::obtain().time().nseconds() as i64,
        patience: latency.mseconds() as u32 - SPEAKER_LATENCY_MS,
    };
    let pipeline = gst::Pipeline::new();
    pipeline.add(&coordinator(args, address, &offer)?)?;
    let running = Running::start(&pipeline);
    let mut sender = Sender::start(offer, stream::address_beside(address), key)?;
    eprintln!("Listening on {address}; the music starts with the first speaker.");

    interrupts::catch()?;
    let (cues, audio) = (Cues::default(), sender.audio.clone());
    std::thread::scope(|scope| {
        let feeder = scope.spawn(|| feed(&mut playlist, &audio, &offer, latency, &cues));
        let outcome: Result<()> = running.watch(|message| {
            pipeline::report_warning(message);
            message
                .and_then(|message| message.structure())
                .map_or(Ok(()), |fields| react(fields, &mut sender, &cues))?;
            sender.check()?;
            Ok(if feeder.is_finished() || interrupts::came() {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            })
        });
        cues.stop.store(true, Ordering::Relaxed);
        outcome
    })?;
    ensure!(
        playlist.failures == 0,
        "{} of the tracks could not be played",
        playlist.failures
    );
    Ok(())
}
