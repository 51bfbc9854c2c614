//! What the server plays.
//!
//! ```text
//! a source's thread ─▶ Inlet (Deck) ─▶ its feeder ─┐
//! a source's thread ─▶ Inlet (Deck) ─▶ its feeder ─┴─▶ Switch ─▶ appsrc
//! ```
//!
//! Every source runs in real time, whether it is heard or not. The threads end with the process.

mod backlog;
mod blocks;
mod capture;
pub mod deck;
mod decoded;
mod entries;
mod feeder;
mod inlet;
mod outcome;
mod padding;
mod pipe;
mod playlist;
mod process;
mod raw;
mod remote_list;
pub mod spec;
mod station;
mod switch;
mod tcp;
mod track;

use std::io::ErrorKind;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use gst::prelude::*;

use self::deck::Deck;
use self::feeder::{Feeder, Output};
use self::inlet::Inlet;
pub use self::inlet::{News, Tell};
use self::playlist::Playlist;
use self::process::Family;
use self::spec::{Kind, Spec};
use crate::group::budget::Budget;
use crate::group::music::{self, USUAL_RATE};
use crate::system::monotonic;
use crate::timing::{LocalTime, Span};

/// How long the first track may take to show its rate.
const RATE_PATIENCE: Span = Span::from_secs(2);
/// From the first speaker's arrival to the music, so that others who start with it hear the start.
const PRELUDE: Span = Span::from_millis(800);
/// The part of that for which the start is known, which is more than the server makes music ahead.
const NOTICE: Span = Span::from_millis(250);
/// The music plays through the rest of a calibration that takes longer.
const LONGEST_HOLD: Span = Span::from_secs(15);
const CALIBRATION_POLL: Span = Span::from_millis(20);

pub struct Options {
    pub budget: Budget,
    /// Without one, the first source sets the stream's.
    pub rate: Option<u32>,
    pub repeats: bool,
    pub tell: Tell,
}

pub struct Sources {
    /// Its timestamps count from `zero`.
    pub element: gst::Element,
    zero: LocalTime,
    rate: u32,
    playlist: Option<Arc<Inlet>>,
    failures: Arc<AtomicUsize>,
    _programs: Programs,
}

/// Those of the sources, which end with it.
#[derive(Default)]
struct Programs(Vec<Family>);

impl Drop for Programs {
    fn drop(&mut self) {
        (self.0.iter()).for_each(|family| family.end(rustix::process::Signal::TERM));
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = std::thread::Builder::new().name(name.to_owned());
    thread
        .spawn(work)
        .map(drop)
        .context("cannot start a thread")
}

/// Does what can fail for the user's reasons, and starts the source's thread.
fn start(
    spec: Spec,
    options: &Options,
    inlet: Arc<Inlet>,
    failures: Arc<AtomicUsize>,
    programs: &mut Programs,
) -> Result<()> {
    const THREAD: &str = "source-read";
    let format = spec.format;
    match spec.kind {
        Kind::Playlist(entries) => {
            let repeats = options.repeats;
            spawn(THREAD, move || {
                failures.store(
                    Playlist::run(entries, repeats, inlet.clone()),
                    Ordering::Relaxed,
                );
                inlet.change(Deck::end);
            })
        }
        Kind::Pipe(pipe) => {
            let opened = match pipe.open() {
                Err(why) if !pipe.creates && why.kind() == ErrorKind::NotFound => None,
                opened => {
                    Some(opened.with_context(|| format!("cannot use {}", pipe.path.display()))?)
                }
            };
            spawn(THREAD, move || pipe.run(opened, format, &inlet))
        }
        Kind::Listen(address) => {
            let listener =
                tcp::listen(&address).with_context(|| format!("cannot listen on {address}"))?;
            spawn(THREAD, move || tcp::serve(&listener, format, &inlet))
        }
        Kind::Connect(address) => spawn(THREAD, move || tcp::fetch(&address, format, &inlet)),
        Kind::Process(program) => {
            let family = Family::default();
            programs.0.push(family.clone());
            spawn(THREAD, move || program.run(format, &inlet, &family))
        }
        Kind::Card(device) => {
            let period = (options.budget.burst() / 2).max(Span::from_millis(10));
            spawn(THREAD, move || {
                capture::card(&device, format, period, &inlet)
            })
        }
        #[cfg(feature = "pipewire")]
        Kind::Desktop => spawn(THREAD, move || capture::desktop(format, &inlet)),
    }
}

impl Sources {
    pub fn open(specs: Vec<Spec>, options: &Options) -> Result<Self> {
        let zero = monotonic::now();
        let failures: Arc<AtomicUsize> = Arc::default();
        let thresholds = Vec::from_iter(specs.iter().map(|spec| spec.threshold));
        let place = specs
            .iter()
            .position(|spec| matches!(spec.kind, Kind::Playlist(_)));
        let stated_rate = specs
            .first()
            .context("there is nothing to play")?
            .format
            .rate;
        let mut inlets = Vec::new();
        let mut programs = Programs::default();
        for spec in specs {
            let inlet = Arc::new(Inlet::new(
                spec.name.clone(),
                options.budget,
                zero,
                options.tell.clone(),
            ));
            inlets.push(inlet.clone());
            start(spec, options, inlet, failures.clone(), &mut programs)?;
        }
        let mut first_rate = Some(stated_rate);
        if place == Some(0) {
            first_rate = inlets[0].first_rate(RATE_PATIENCE);
            let is_empty = first_rate.is_none() && failures.load(Ordering::Relaxed) > 0;
            ensure!(!is_empty || inlets.len() > 1, "there is nothing to play");
        }
        let rate = options
            .rate
            .unwrap_or(first_rate.map_or(USUAL_RATE, music::rate_for));

        let element = gst_app::AppSrc::builder()
            .format(gst::Format::Time)
            .is_live(true)
            .min_latency(0)
            .build();
        let output = Arc::new(Mutex::new(Output::new(element.clone(), thresholds, rate)));
        for (number, inlet) in inlets.iter().enumerate() {
            if Some(number) != place {
                inlet.change(|deck| deck.begin(rate, Span::ZERO));
            }
            let feeder = Feeder {
                number,
                is_named: Some(number) != place || inlets.len() > 1,
                inlet: inlet.clone(),
                output: output.clone(),
                tell: options.tell.clone(),
            };
            spawn("source-feed", move || feeder.run())?;
        }
        Ok(Self {
            element: element.upcast(),
            zero,
            rate,
            playlist: place.map(|place| inlets[place].clone()),
            failures,
            _programs: programs,
        })
    }

    /// Has `pipeline` count its running time as the sources do.
    pub fn set_time_of(&self, pipeline: &gst::Pipeline) {
        let zero = monotonic::system_clock().at(self.zero);
        pipeline.use_clock(Some(&gst::SystemClock::obtain()));
        pipeline.set_start_time(gst::ClockTime::NONE);
        pipeline.set_base_time(gst::ClockTime::from_nseconds(zero.nanos() as u64));
    }

    pub fn rate(&self) -> u32 {
        self.rate
    }

    pub fn has_playlist(&self) -> bool {
        self.playlist.is_some()
    }

    /// Live sources play from the start. The playlist waits for the first speaker, and then for as
    /// long as the group `is_calibrating`.
    pub fn welcome_speaker(
        &self,
        is_calibrating: impl Fn() -> bool + Send + 'static,
    ) -> Result<()> {
        let Some(inlet) = self.playlist.clone() else {
            return Ok(());
        };
        let rate = self.rate;
        spawn("source-begin", move || {
            std::thread::sleep((PRELUDE - NOTICE).to_duration());
            let deadline = monotonic::now() + LONGEST_HOLD;
            while is_calibrating() && monotonic::now() < deadline {
                std::thread::sleep(CALIBRATION_POLL.to_duration());
            }
            inlet.change(|deck| deck.begin(rate, inlet.now() + NOTICE));
        })
    }

    /// The entries of the playlist that were given up, once it has ended.
    pub fn failures(&self) -> usize {
        self.failures.load(Ordering::Relaxed)
    }
}
