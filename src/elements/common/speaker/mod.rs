//! One speaker of a group: what `lighthousesync` and `lighthousesrc` both are.
//!
//! ```text
//! music ─▶ Output (Mixer) ─▶ Task ─▶ src pad
//!                             ▲
//! mic pad ─▶ Microphone ─▶ Member (keeper, clock)
//! ```
//!
//! The element brings the music, and says through a [`Conductor`] when it is due.

mod blinker;
mod downstream;
mod member;
mod microphone;
mod mixer;
mod output;
mod position;
mod shift;
mod task;
mod volume;

use std::sync::{Arc, Mutex};

use gst::prelude::*;

pub use self::member::Member;
pub use self::microphone::Microphone;
use self::microphone::Presence;
pub use self::mixer::{Mixer, RING, Sizes};
pub use self::output::{Flow, Output};
use self::task::Task;
pub use self::task::{Conductor, Cue};
use super::announce::Announcer;
use super::element::{self, guarded};
use super::group_settings::{Error, Settings};
use crate::group::keeper::{self, TimeSource};
use crate::group::messages::{MAX_INFO, OutputTrouble, Profile, REVISION, SinkHealth};
use crate::group::record::MAX_OUTPUT;
use crate::node::events::Event;
use crate::node::{self, Node};
use crate::system::monotonic;
use crate::system::worker::Worker;
use crate::timing::{LocalTime, Span};

/// From one look at the pads and the sink to the next.
const PROFILE_INTERVAL: Span = Span::from_millis(200);
/// The same, once all of it runs.
const READY_INTERVAL: Span = Span::from_millis(500);
const RESTING_INTERVAL: Span = Span::SECOND;

pub struct Speaker {
    pub output: Arc<Output>,
    pub member: Arc<Member>,
    pub microphone: Arc<Microphone>,
    /// For the application at the other end.
    info: Mutex<String>,
    watch: Worker,
    log: gst::DebugCategory,
}

impl Speaker {
    pub fn new(srcpad: gst::Pad, log: gst::DebugCategory) -> Arc<Self> {
        Arc::new(Self {
            output: Arc::new(Output::new(srcpad)),
            member: Arc::default(),
            microphone: Arc::default(),
            info: Mutex::default(),
            watch: Worker::default(),
            log,
        })
    }

    /// `react` sees each event of the node before it is announced.
    pub fn open(
        self: &Arc<Self>,
        element: &gst::Element,
        settings: &Settings,
        mut react: impl FnMut(&gst::Element, &Event) + Send + 'static,
    ) -> Result<Node, Error> {
        settings.checked()?;
        let announcer = Announcer::new(self.log, &settings.node_config());
        let weak = element.downgrade();
        let own = Arc::downgrade(self);
        let handle = move |event: Event| {
            if let Some((element, own)) = weak.upgrade().zip(own.upgrade()) {
                guarded(&element, || {
                    if matches!(event, Event::Keeper(keeper::Event::Adjusted)) {
                        own.tell_sink();
                        own.output.follow_orders(&element, &own.member);
                        own.output.change(|_| ());
                    }
                    react(&element, &event);
                    announcer.announce(&element, &event);
                });
            }
        };
        Ok(Node::open(settings.node_config(), handle)?)
    }

    /// Joins as [`Member::join`] does, and from then on tells the group how this speaker is doing.
    /// `tend` is called a few times a second, and after [`Self::wake`].
    pub fn join(
        self: &Arc<Self>,
        element: &gst::Element,
        node: Node,
        source: TimeSource,
        patience: Span,
        mut tend: impl FnMut(&gst::Element) + Send + 'static,
    ) -> Result<(), Error> {
        self.member
            .join(node, source, self.profile(element), patience)?;
        let own = Arc::downgrade(self);
        let element = element.downgrade();
        let mut next_profile = LocalTime::LONG_AGO;
        let round = move || {
            let (own, element) = own.upgrade().zip(element.upgrade())?;
            guarded(&element, || {
                tend(&element);
                if monotonic::now() >= next_profile {
                    let is_ready = own.update_profile(&element);
                    next_profile = monotonic::now()
                        + match own.output.state().is_resting {
                            _ if !is_ready => PROFILE_INTERVAL,
                            true => RESTING_INTERVAL,
                            false => READY_INTERVAL,
                        };
                    own.member.check_shared_clock(&element);
                }
                let pause = next_profile - monotonic::now();
                own.member
                    .read_clock(&element)
                    .map_or(pause, |sooner| sooner.min(pause))
            })
        };
        let started = self.watch.start("lighthouse-watch", round);
        Ok(started.map_err(node::error::Error::NoThread)?)
    }

    pub fn wake(&self) {
        self.watch.wake();
    }

    pub fn leave(&self) {
        // It may be in a handler of one of its messages, which may wait for this state change.
        self.watch.dismiss();
        self.member.leave();
        self.output.shift.reset();
        self.microphone.stop();
    }

    pub fn play(&self, element: &gst::Element) -> Result<(), gst::StateChangeError> {
        element::check_clock(element)?;
        self.microphone.start();
        self.output.set_playing(true);
        self.wake();
        Ok(())
    }

    /// Changes one of the element's `settings`, also for a node that is running.
    pub fn set_property(
        &self,
        element: &gst::Element,
        settings: &Mutex<Settings>,
        name: &str,
        value: &gst::glib::Value,
    ) {
        let settings = {
            let mut settings = settings.lock().unwrap();
            settings.set(name, value);
            settings.clone()
        };
        self.microphone.set_follows_music(settings.follows_music);
        self.output.volume.set_own_channel(settings.channel.into());
        if name == "channel" {
            self.tell_sink();
        }
        if settings.info.len() <= MAX_INFO {
            self.info.lock().unwrap().clone_from(&settings.info);
        }
        if let Some(node) = self.member.node() {
            settings.apply(element, &node);
        }
    }

    /// Starts the output, unless it runs or is flushing.
    pub fn start_output(
        &self,
        element: &gst::Element,
        is_live: bool,
        conductor: impl FnOnce() -> Conductor,
    ) -> Flow {
        if self.output.begin(is_live) {
            gst::debug!(
                self.log,
                obj = element,
                "The output starts; the music is live: {is_live}"
            );
            let mut task = Task::new(
                self.output.clone(),
                self.member.clone(),
                self.microphone.clone(),
                conductor(),
                self.log,
            );
            let element = element.downgrade();
            let turn = move || {
                element
                    .upgrade()
                    .into_iter()
                    .for_each(|element| task.turn(&element))
            };
            self.output
                .pad
                .start_task(turn)
                .map_err(|_| gst::FlowError::Flushing)?;
        }
        Ok(gst::FlowSuccess::Ok)
    }

    fn tell_sink(&self) {
        (self.output.volume).tell_sink(&self.output.pad, || self.member.orders());
    }

    /// Returns whether it is ready.
    fn update_profile(&self, element: &gst::Element) -> bool {
        // The sink may be another by now, or play in another format.
        self.tell_sink();
        let profile = self.profile(element);
        let is_ready = profile.ready;
        self.member.with_keeper(|keeper| {
            keeper.findings.take_if(|_| !profile.microphone);
            keeper.profile = Profile {
                subscription: keeper.profile.subscription,
                reception: keeper.profile.reception,
                ..profile
            };
        });
        is_ready
    }

    fn profile(&self, element: &gst::Element) -> Profile {
        let lead = {
            let state = self.output.state();
            state
                .notice()
                .filter(|_| state.is_live.is_some() && state.stopped.is_none())
        };
        let speaker = self.output.pad.is_linked();
        let microphone = self.microphone.presence();
        let sink = lead.and_then(|_| self.ask_sink());
        Profile {
            speaker,
            microphone: microphone != Presence::Absent,
            ready: element.current_state() == gst::State::Playing
                && speaker == lead.is_some()
                && microphone != Presence::Starting,
            notice: lead.unwrap_or_default(),
            sink: sink.as_deref().and_then(health),
            output: sink.as_deref().and_then(output_name),
            revision: REVISION,
            info: self.info.lock().unwrap().clone(),
            subscription: None,
            reception: None,
            channel: self.output.volume.own_channel(),
            output_trouble: sink.as_deref().and_then(output_trouble),
        }
    }

    fn ask_sink(&self) -> Option<gst::Structure> {
        let mut query = gst::query::Custom::new(gst::Structure::new_empty("syncaudiosink"));
        let is_answered = self.output.pad.peer_query(&mut query);
        query
            .structure()
            .filter(|_| is_answered)
            .map(ToOwned::to_owned)
    }
}

fn health(sink: &gst::StructureRef) -> Option<SinkHealth> {
    Some(SinkHealth {
        timing_error: Span::from_nanos(sink.get("timing-error").ok()?),
        ppm: sink.get::<f64>("ppm").ok()? as f32,
    })
}

fn output_trouble(sink: &gst::StructureRef) -> Option<OutputTrouble> {
    match (sink.get("device-state").ok()?, sink.get("steadiness").ok()?) {
        ("lost", _) => Some(OutputTrouble::Missing),
        (_, "untimed") => Some(OutputTrouble::Untimed),
        (_, "underruns") => Some(OutputTrouble::Underruns),
        _ => None,
    }
}

fn output_name(sink: &gst::StructureRef) -> Option<String> {
    let mut name = sink
        .get::<String>("device")
        .ok()?
        .replace(char::is_control, " ");
    name.truncate(name.floor_char_boundary(MAX_OUTPUT));
    Some(name)
}
