//! A speaker that never gives up: it builds its pipeline again after whatever has gone wrong.

use std::ops::ControlFlow;

use anyhow::Result;
use gst::prelude::*;

use super::joining::finder::{Finder, Found, Place};
use crate::device::inputs;
use crate::group::budget::Budget;
use crate::system::pipeline::{self, Running, make};
use crate::system::retry::Retry;
use crate::system::{interrupts, monotonic, plugins};
use crate::timing::{LocalTime, Span};

/// How often the server is looked for while it does not answer, and a missing microphone is tried.
const LOOK: Span = Span::from_secs(3);
/// Nanoseconds of silence after which an output is let go of, unless the user says otherwise.
const IDLE_TIMEOUT: u64 = 10_000_000_000;

pub enum News<'a> {
    Message(&'a gst::Message),
    Trouble(String),
}

pub struct Speaker<'a> {
    pub finder: &'a Finder,
    /// Makes the `lighthousesrc` for a server.
    pub source: &'a dyn Fn(&Place) -> Result<gst::Element>,
    pub device: &'a str,
    pub microphone: Option<&'a str>,
    /// In nanoseconds. Without one, an output is let go of only if it wakes at once.
    pub idle_timeout: Option<u64>,
    pub tell: &'a mut dyn FnMut(News),
}

/// Why a pipeline has ended.
enum End {
    Interrupted,
    /// It has to be built in another way.
    Outdated,
    MicrophoneFailed(String),
    Failed(String),
}

/// What is known from one pipeline to the next.
struct Knowledge {
    place: Place,
    sink_buffer: Span,
    has_microphone: bool,
    /// When it is tried again, and how long before that it failed. Each return interrupts the music.
    microphone_trial: (LocalTime, Span),
}

impl Knowledge {
    fn lose_microphone(&mut self, now: LocalTime) {
        const LONGEST: Span = Span::from_secs(600);
        let (last_trial, pause) = self.microphone_trial;
        let pause = if now - last_trial < LONGEST {
            LONGEST.min(pause * 4)
        } else {
            LOOK
        };
        self.microphone_trial = (now + pause, pause);
        self.has_microphone = false;
    }
}

fn sleep(length: Span) {
    let end = monotonic::now() + length;
    while monotonic::now() < end && !interrupts::came() {
        std::thread::sleep(
            (end - monotonic::now())
                .min(Span::from_millis(200))
                .to_duration(),
        );
    }
}

fn records(microphone: &str) -> bool {
    let attempt = || -> Result<()> {
        let pipeline = gst::Pipeline::new();
        pipeline::chain(
            &pipeline,
            &[&inputs::source(microphone)?, &make("fakesink")?],
        )?;
        let running = Running::start(&pipeline);
        let (result, state, _) = pipeline.state(gst::ClockTime::SECOND);
        anyhow::ensure!(result.is_ok() && state == gst::State::Playing);
        Ok(running.check()?)
    };
    attempt().is_ok()
}

struct Built {
    pipeline: gst::Pipeline,
    microphone: Option<gst::Element>,
}

impl Speaker<'_> {
    /// Fails only for settings that can never work.
    pub fn run(&mut self) -> Result<()> {
        if self.microphone.is_some() {
            plugins::load_recorders();
        }
        let mut retry = Retry::default();
        let Some(place) = self.wait_for_server() else {
            return Ok(());
        };
        let mut known = Knowledge {
            place,
            sink_buffer: Budget(Span::SECOND).sink_buffer(),
            has_microphone: true,
            microphone_trial: (LocalTime::LONG_AGO, Span::ZERO),
        };
        let mut has_started = false;
        loop {
            let end = match self.build(&known) {
                Ok(built) => {
                    let running = Running::start(&built.pipeline);
                    let is_up = built.pipeline.state(gst::ClockTime::ZERO).0.is_ok();
                    has_started |= is_up;
                    self.watch(&running, &built, &mut known)
                }
                Err(why) => End::Failed(format!("{why:#}")),
            };
            let complaint = match end {
                End::Interrupted => return Ok(()),
                End::Outdated => continue,
                End::Failed(why) if !has_started => anyhow::bail!(why),
                End::Failed(why) => format!("{}. Trying again", why.trim_end_matches('.')),
                End::MicrophoneFailed(why) => {
                    known.lose_microphone(monotonic::now());
                    format!(
                        "The microphone has failed: {}. Playing without it until it is back",
                        why.trim_end_matches('.')
                    )
                }
            };
            retry
                .fail(complaint)
                .into_iter()
                .for_each(|text| (self.tell)(News::Trouble(text)));
            sleep(retry.pause());
        }
    }

    /// `None` after an interrupt.
    fn wait_for_server(&mut self) -> Option<Place> {
        let mut retry = Retry::default();
        while !interrupts::came() {
            match self.finder.find() {
                Ok(found) => return Some(found.place()),
                Err(why) => {
                    let complaint = retry.fail(format!("{why:#}. Waiting for it"));
                    complaint
                        .into_iter()
                        .for_each(|text| (self.tell)(News::Trouble(text)));
                }
            }
            sleep(retry.pause().min(LOOK));
        }
        None
    }

    fn build(&self, known: &Knowledge) -> Result<Built> {
        let source = (self.source)(&known.place)?;
        let sink = make("syncaudiosink")?;
        sink.set_property("device", self.device);
        sink.set_property("reconnect", true);
        sink.set_property("idle-timeout", self.idle_timeout.unwrap_or(IDLE_TIMEOUT));
        sink.set_property("keep-slow-device", self.idle_timeout.is_none());
        sink.set_property("buffer-time", known.sink_buffer.nanos() / 1000);
        let pipeline = gst::Pipeline::new();
        pipeline::chain(&pipeline, &[&source, &make("audioconvert")?, &sink])?;
        let wanted = self.microphone.filter(|_| known.has_microphone);
        let microphone = wanted.map(inputs::source).transpose()?;
        if let Some(microphone) = &microphone {
            pipeline.add(microphone)?;
            microphone.link_pads(None, &source, Some("mic"))?;
        }
        Ok(Built {
            pipeline,
            microphone,
        })
    }

    fn watch(&mut self, running: &Running, built: &Built, known: &mut Knowledge) -> End {
        let mut end = End::Failed("The stream has ended".to_owned());
        let mut is_connected = false;
        let mut next_look: LocalTime = monotonic::now() + LOOK;
        let watched = running.watch_every(LOOK, |message| {
            let mut stop = |why: End| {
                end = why;
                Ok::<_, pipeline::Error>(ControlFlow::Break(()))
            };
            if interrupts::came() {
                return stop(End::Interrupted);
            }
            if let Some(message) = message {
                if let gst::MessageView::Error(error) = message.view()
                    && let Some((origin, microphone)) = message.src().zip(built.microphone.as_ref())
                    && (origin == microphone || origin.has_as_ancestor(microphone))
                {
                    return stop(End::MicrophoneFailed(pipeline::describe(error)));
                }
                is_connected &= !message.has_name("lighthouse-unreachable");
                if let Some(fields) = message
                    .structure()
                    .filter(|own| own.name() == "lighthouse-connected")
                {
                    is_connected = true;
                    let latency = Span::from_nanos(
                        fields.get::<u64>("live-latency").unwrap_or_default() as i64,
                    );
                    let wanted = Budget(latency).sink_buffer();
                    if std::mem::replace(&mut known.sink_buffer, wanted) != wanted {
                        return stop(End::Outdated);
                    }
                }
                (self.tell)(News::Message(message));
            }
            if monotonic::now() >= next_look {
                let has_changed = self.look_again(known, is_connected);
                next_look = monotonic::now() + LOOK;
                if has_changed {
                    return stop(End::Outdated);
                }
            }
            Ok(ControlFlow::Continue(()))
        });
        watched.map_or_else(|why| End::Failed(why.to_string()), |()| end)
    }

    /// Returns whether the server has moved, or the microphone is back.
    fn look_again(&self, known: &mut Knowledge, is_connected: bool) -> bool {
        let has_moved = match (!is_connected).then(|| self.finder.find()) {
            Some(Ok(Found::Certain(place))) => {
                std::mem::replace(&mut known.place, place) != known.place
            }
            _ => false,
        };
        let is_due = !known.has_microphone && monotonic::now() >= known.microphone_trial.0;
        let is_back = is_due && self.microphone.is_some_and(records);
        known.has_microphone |= is_back;
        has_moved || is_back
    }
}
