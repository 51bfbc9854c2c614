//! What the server plays.
//!
//! ```text
//! a source's thread ─▶ Inlet (Deck) ─▶ its feeder ─┬─────────────▶ the zones that play this source
//!                                                  ├─▶ Switch ───▶ the zones that play the first with sound
//! a source's thread ─▶ Inlet (Deck) ─▶ its feeder ─┘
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
mod label;
mod outcome;
mod padding;
mod pipe;
mod playlist;
mod process;
mod raw;
mod remote_list;
pub mod spec;
pub mod splice;
mod station;
mod switch;
mod tcp;
mod track;

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::TcpListener;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use anyhow::{Context, Result, ensure};

use self::entries::Entry;
pub use self::feeder::Hear;
use self::feeder::{Feeder, Output, Silence};
use self::inlet::Inlet;
pub use self::inlet::{News, Tell};
use self::playlist::Playlist;
use self::process::Family;
use self::spec::{Kind, Spec};
use self::switch::Switch;
use super::control::{self, Cue, List, Source};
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

/// A source whose thread runs.
struct Started {
    inlet: Arc<Inlet>,
    silence: Silence,
    description: Source,
    listener: Option<Arc<TcpListener>>,
    programs: Option<Family>,
}

impl Started {
    fn stop(&self) {
        self.inlet.close();
        (self.listener.iter()).for_each(|listener| tcp::stop_listening(listener));
        (self.programs.iter()).for_each(|family| family.end(rustix::process::Signal::TERM));
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        self.stop();
    }
}

pub struct Sources {
    options: Options,
    /// The times of pieces count from here.
    pub zero: LocalTime,
    pub rate: u32,
    own: Vec<Started>,
    /// Those of controllers, by their names.
    added: Mutex<BTreeMap<String, Started>>,
    output: OnceLock<Arc<Output>>,
    failures: Arc<AtomicUsize>,
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = std::thread::Builder::new().name(name.to_owned());
    thread
        .spawn(work)
        .map(drop)
        .context("cannot start a thread")
}

fn describe(spec: &Spec, repeats: bool) -> Source {
    let is_pipe = |entry: &Entry| matches!(entry, Entry::Fifo(_) | Entry::StandardInput(_));
    let kind = match &spec.kind {
        Kind::Playlist(entries) => control::Kind::List(List {
            length: entries.len(),
            repeats,
            is_paused: false,
            has_pipe: entries.iter().any(is_pipe),
        }),
        live => control::Kind::Live(live.scheme()),
    };
    Source::new(spec.name.clone(), kind)
}

impl Sources {
    /// They play nothing before [`Self::feed`].
    pub fn open(specs: Vec<Spec>, options: Options) -> Result<Self> {
        let mut first_rate = specs.first().map(|spec| spec.format.rate);
        let mut sources = Self {
            options,
            zero: monotonic::now(),
            rate: USUAL_RATE,
            own: Vec::new(),
            added: Mutex::default(),
            output: OnceLock::new(),
            failures: Arc::default(),
        };
        for spec in specs {
            let started = sources.start(spec)?;
            sources.own.push(started);
        }
        if let Some(first) = sources
            .own
            .first()
            .filter(|own| own.description.list().is_some())
        {
            first_rate = first.inlet.first_rate(RATE_PATIENCE);
            let is_empty = first_rate.is_none() && sources.failures() > 0;
            ensure!(
                !is_empty || sources.own.len() > 1,
                "there is nothing to play"
            );
        }
        sources.rate =
            (sources.options.rate).unwrap_or(first_rate.map_or(USUAL_RATE, music::rate_for));
        Ok(sources)
    }

    /// Does what can fail for the user's reasons, and starts the source's thread.
    fn start(&self, spec: Spec) -> Result<Started> {
        const THREAD: &str = "source-read";
        let Options {
            budget, repeats, ..
        } = self.options;
        let inlet = Arc::new(Inlet::new(
            spec.name.clone(),
            budget,
            self.zero,
            self.options.tell.clone(),
        ));
        let mut started = Started {
            inlet: inlet.clone(),
            silence: spec.silence,
            description: describe(&spec, repeats),
            listener: None,
            programs: None,
        };
        let format = spec.format;
        match spec.kind {
            Kind::Playlist(entries) => {
                inlet.cue(Cue {
                    is_paused: false,
                    repeats,
                    jump: None,
                });
                let failures = self.failures.clone();
                spawn(THREAD, move || Playlist::run(&entries, inlet, failures))
            }
            Kind::Pipe(pipe) => {
                let opened = match pipe.open() {
                    Err(why) if !pipe.creates && why.kind() == ErrorKind::NotFound => None,
                    opened => Some(
                        opened.with_context(|| format!("cannot use {}", pipe.path.display()))?,
                    ),
                };
                spawn(THREAD, move || pipe.run(opened, format, &inlet))
            }
            Kind::Listen(address) => {
                let listener =
                    tcp::listen(&address).with_context(|| format!("cannot listen on {address}"))?;
                let listener = started.listener.insert(Arc::new(listener)).clone();
                spawn(THREAD, move || tcp::serve(&listener, format, &inlet))
            }
            Kind::Connect(address) => spawn(THREAD, move || tcp::fetch(&address, format, &inlet)),
            Kind::Process(program) => {
                let family = started.programs.insert(Family::default()).clone();
                spawn(THREAD, move || program.run(format, &inlet, &family))
            }
            Kind::Card(device) => {
                let period = (budget.burst() / 2).max(Span::from_millis(10));
                spawn(THREAD, move || {
                    capture::card(&device, format, period, &inlet)
                })
            }
            #[cfg(feature = "pipewire")]
            Kind::Desktop => spawn(THREAD, move || capture::desktop(format, &inlet)),
        }?;
        Ok(started)
    }

    /// The automatic one first. Controllers expect a source that is called `default`.
    pub fn descriptions(&self) -> Vec<Source> {
        let own = self.own.iter().map(|own| own.description.clone());
        let is_free = |name: &String| self.own.iter().all(|own| own.inlet.name != *name);
        let numbered = (2..).map(|number| format!("automatic{number}"));
        let mut names = ["default", "automatic"]
            .map(String::from)
            .into_iter()
            .chain(numbered);
        let name = names.find(is_free).expect("numbers never end");
        let automatic = Source::new(name, control::Kind::Automatic);
        std::iter::once(automatic).chain(own).collect()
    }

    /// From now on `hear` is given each piece as it is due. Time zero is heard at `heard_zero`.
    pub fn feed(&self, hear: Hear, heard_zero: LocalTime) -> Result<()> {
        let names = self.own.iter().map(|own| own.inlet.name.clone());
        self.output.get_or_init(|| {
            Arc::new(Output {
                rate: self.rate,
                heard_zero,
                automatic: self.descriptions().remove(0).name,
                switch: Mutex::new(Switch::new(names, self.rate)),
                hear,
                tell: self.options.tell.clone(),
            })
        });
        self.own.iter().try_for_each(|own| self.start_feeder(own))
    }

    fn start_feeder(&self, source: &Started) -> Result<()> {
        let is_live = source.description.list().is_none();
        if is_live {
            source
                .inlet
                .change(|deck| deck.begin(self.rate, Span::ZERO));
        }
        let output = self.output.get().context("the server is starting")?.clone();
        let is_named = is_live || self.own.len() > 1;
        let feeder = Feeder::new(source.inlet.clone(), output, source.silence, is_named);
        spawn("source-feed", move || feeder.run())
    }

    pub fn add(&self, spec: Spec) -> Result<()> {
        let started = self.start(spec)?;
        self.start_feeder(&started)?;
        (self.added.lock().unwrap()).insert(started.inlet.name.clone(), started);
        Ok(())
    }

    /// When this returns, its port is free.
    pub fn remove(&self, name: &str) {
        self.added.lock().unwrap().remove(name);
    }

    /// Ends the programs that they run.
    pub fn stop(&self) {
        self.own.iter().for_each(Started::stop);
    }

    fn playlist(&self) -> Option<&Arc<Inlet>> {
        let list = self.own.iter().find(|own| own.description.list().is_some());
        list.map(|own| &own.inlet)
    }

    pub fn has_playlist(&self) -> bool {
        self.playlist().is_some()
    }

    pub fn cue(&self, cue: Cue) {
        if let Some(output) = self.output.get() {
            output.switch.lock().unwrap().set_paused(cue.is_paused);
        }
        self.playlist().inspect(|inlet| inlet.cue(cue));
    }

    /// Live sources play from the start. The playlist waits for the first speaker, and then for as
    /// long as the group `is_calibrating`.
    pub fn welcome_speaker(
        &self,
        is_calibrating: impl Fn() -> bool + Send + 'static,
    ) -> Result<()> {
        let Some(inlet) = self.playlist().cloned() else {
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

    /// The entries of the playlist that were given up.
    pub fn failures(&self) -> usize {
        self.failures.load(Ordering::Relaxed)
    }
}
