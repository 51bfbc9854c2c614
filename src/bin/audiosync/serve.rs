//! `audiosync serve`

use std::io::IsTerminal;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use anyhow::{Context, Result, ensure};
use gstaudiosync::calibration::outcome::{Distance, Goal};
use gstaudiosync::group::budget::LATENCIES;
use gstaudiosync::group::{coordinator, music};
use gstaudiosync::node::{self, DEFAULT_PORT, socket};
use gstaudiosync::server::house::{self, House, Report};
use gstaudiosync::server::joining::finder::{Note, Place};
use gstaudiosync::server::joining::{discovery, folders};
use gstaudiosync::server::sources::spec;
use gstaudiosync::server::web::{self, DEFAULT_CONTROL_PORT, Doors};
use gstaudiosync::system::interrupts;
use gstaudiosync::timing::Span;

use crate::group::{self, Access};
use crate::{config, invite, reports, units};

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
Of several sources, a zone plays the first that has sound, until it is given another.";

/// Play music to a group of speakers, and coordinate it
#[derive(clap::Args)]
#[command(after_help = SOURCES, after_long_help = SOURCES)]
pub struct Args {
    /// What to play
    #[arg(value_name = "SOURCE")]
    sources: Vec<String>,
    /// Where to listen: 0.0.0.0 for the whole network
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
    /// Keep running after the last track, so that the list can be started again
    #[arg(long)]
    stay: bool,
    /// Keep the key, the volumes, the zones and the corrections here [default: ~/.local/state/audiosync/server]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Keep the corrections in this file instead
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
    /// The TCP port of the page and of the other commands; 0 takes a free one [default: 4950 if that is free]
    #[arg(long, value_name = "PORT")]
    page_port: Option<u16>,
    /// Serve no page
    #[arg(long)]
    no_page: bool,
    /// Take Snapcast's control API at this TCP port, as Home Assistant wants at 1705; implies --stay
    #[arg(long, value_name = "PORT")]
    control_port: Option<u16>,
    /// Where that listens. With 0.0.0.0, anyone on the network can control the house [default: 127.0.0.1]
    #[arg(long, value_name = "ADDRESS")]
    control_address: Option<IpAddr>,
    /// Another name by which browsers may call this machine
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
    #[command(flatten)]
    _config: config::Args,
}

impl Args {
    pub fn check(&self) -> Result<()> {
        ensure!(
            (0.0..=1.0).contains(&self.blink_level),
            "--blink-level must be from 0 to 1"
        );
        ensure!(
            LATENCIES.contains(&Span::from_nanos(self.latency as i64)),
            "--latency must be from 100ms to 10s"
        );
        ensure!(
            self.codec != Codec::Opus || self.rate.is_none_or(|rate| rate == OPUS_RATE),
            "Opus runs at {OPUS_RATE} Hz; leave out --rate"
        );
        Ok(())
    }

    fn control(&self) -> Option<SocketAddr> {
        let port = self
            .control_port
            .or(self.control_address.map(|_| DEFAULT_CONTROL_PORT))?;
        Some(
            (
                self.control_address.unwrap_or(Ipv4Addr::LOCALHOST.into()),
                port,
            )
                .into(),
        )
    }

    /// A server plays without a folder too, unless the user has named it.
    fn state(&self, port: u16) -> Result<Option<PathBuf>> {
        let folder = self.state_dir.clone().or_else(|| folders::state(port));
        match folder
            .context("HOME is not set")
            .and_then(|own| folders::make(&own).map(|()| own))
        {
            Err(why) if self.state_dir.is_none() => {
                group::complain(&format!(
                    "{why:#}, so volumes and zones will not outlast this run; name a folder with --state-dir"
                ));
                Ok(None)
            }
            made => made.map(Some),
        }
    }

    fn settings(&self, place: &Place, state: Option<&Path>) -> Result<house::Settings> {
        let is_opus = self.codec == Codec::Opus;
        // No speaker on this machine is then taken for the coordinator's own.
        let name = format!("server-{}", std::process::id());
        Ok(house::Settings {
            node: node::Config {
                name: name.clone(),
                listens: true,
                host: place.host.clone(),
                port: place.port,
                key_file: place.key_file.clone(),
                state_file: (self.state_file.clone())
                    .or(state.map(|own| own.join("calibration.json"))),
            },
            group: coordinator::Settings {
                host: name,
                group_size: self.group_size as usize,
                goal: Goal {
                    at_listener: self.align == "listener",
                    listener: self.listener.clone().filter(|own| !own.is_empty()),
                    distances: Distance::parse_list(self.distances.as_deref().unwrap_or_default())?,
                },
                level: self.blink_level as f32,
                live_latency: Span::from_nanos(self.latency as i64),
                ..coordinator::Settings::default()
            },
            codec: if is_opus {
                music::Codec::Opus
            } else {
                music::Codec::Lossless
            },
            rate: self.rate.or(is_opus.then_some(OPUS_RATE)),
            repeats: self.repeat,
            stays: self.stay || self.control().is_some(),
            layout_file: state.map(|own| own.join("house.json")),
            control_address: self
                .control()
                .map_or(Ipv4Addr::LOCALHOST.into(), |own| own.ip()),
        })
    }

    fn key_file(&self, address: SocketAddr, state: Option<&Path>) -> Result<Option<PathBuf>> {
        match &self.access.key_file {
            Some(named) => Ok(Some(named.clone())),
            None if address.ip().is_loopback() => Ok(None),
            None => folders::server_key(
                state.context("there is nowhere to keep a key; give --state-dir or --key-file")?,
            )
            .map(Some),
        }
    }
}

fn greet(args: &Args, house: &House, doors: &Doors) {
    let node = &house.transmitter.node;
    let waits = if house.sources.has_playlist() {
        "; the music starts with the first speaker"
    } else {
        ""
    };
    group::say(&format!("Listening on {}{waits}.", node.address));
    // A key of the user's own is not put into a log unasked.
    match node
        .key
        .as_ref()
        .filter(|_| !node.address.ip().is_loopback())
    {
        Some(_) if args.access.key_file.is_some() => {
            group::say("'audiosync invite' shows the join code.")
        }
        Some(key) => group::say(&invite::for_speakers(key)),
        None => {}
    }
    if let Some(token) = &doors.token {
        group::say(&invite::for_phones(
            doors.page_address,
            token,
            std::io::stderr().is_terminal(),
        ));
    }
    if let Some(address) = doors.control_address() {
        let warning = if address.ip().is_loopback() {
            ""
        } else {
            ", and is open to the whole network"
        };
        group::say(&format!("The control API is at {address}{warning}."));
    }
}

fn serve(
    args: &Args,
    reports: &mpsc::Sender<Report>,
    to_print: &mpsc::Receiver<Report>,
) -> Result<()> {
    args.check()?;
    ensure!(
        !args.sources.is_empty() || args.control().is_some(),
        "name something to play, as in 'audiosync serve ~/Music'; --help lists the kinds of source"
    );
    let specs = spec::parse(&args.sources)?;
    let address = socket::find(&args.address, args.access.port.unwrap_or(DEFAULT_PORT))?;
    let state = args.state(address.port())?;
    let key_file = args.key_file(address, state.as_deref())?;
    let settings = args.settings(&Place::at(address, key_file.as_deref()), state.as_deref())?;
    let web = web::Settings {
        page_port: args.page_port,
        has_page: !args.no_page,
        control: args.control(),
        host_names: args.allow_host.clone(),
        state: state.clone(),
    };
    let doors = Doors::open(address, web)?;
    let house = house::start(specs, settings, doors.page_address.port(), reports)?;

    let key_file = key_file.map(std::path::absolute).transpose()?;
    let nearby = Place::at(socket::reachable(address), key_file.as_deref());
    let _note = state
        .filter(|_| key_file.is_some())
        .map(|own| Note::leave(&own, &nearby));
    let key = house
        .transmitter
        .node
        .key
        .as_ref()
        .filter(|_| !address.ip().is_loopback());
    let advertisement = key.map(|key| discovery::advertise(address, key));
    if let Some(Err(why)) = &advertisement {
        group::complain(&format!(
            "{why:#}, so speakers need --server to find this one"
        ));
    }
    let interrupted = reports.clone();
    interrupts::call(move || drop(interrupted.send(Report::End)))?;
    greet(args, &house, &doors);
    let served = doors.serve(house.clone());
    if served.is_ok() {
        let mut joined = reports::Joined::new();
        let news = to_print
            .iter()
            .take_while(|own| !matches!(own, Report::End));
        news.for_each(|report| reports::print(report, &mut joined));
    }
    house.stop();
    served?;
    let failures = house.sources.failures();
    ensure!(
        failures == 0 || !house.has_played_all(),
        "{failures} of the tracks could not be played"
    );
    Ok(())
}

pub fn run(args: &Args) -> Result<()> {
    let (reports, to_print) = mpsc::channel();
    let served = serve(args, &reports, &to_print);
    let troubles = to_print
        .try_iter()
        .filter(|own| matches!(own, Report::Trouble(_)));
    troubles.for_each(|report| reports::print(report, &mut reports::Joined::new()));
    served.map_err(group::in_flags)
}
