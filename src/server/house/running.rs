//! Holds the model, and makes the server do what it says.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{Context, Result, ensure};
use tokio::sync::broadcast;

use super::store::Store;
use super::transmitter::Transmitter;
use crate::group::coordinator::Coordinator;
use crate::server::control::history::History;
use crate::server::control::{Command, Effect, Event, Fact, Model, Refusal};
use crate::server::sources::{Sources, spec};
use crate::system::monotonic::{self, group_time};

/// A controller that is more notices behind than this is told the whole state anew.
const BACKLOG: usize = 256;
/// Blinks follow the loudest speaker's volume, but down to this gain at most, so that they are heard.
const LEAST_BLINK_GAIN: f32 = 0.125;

/// Tells one connection of a controller from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caller(pub u64);

#[derive(Clone)]
pub struct Notice {
    pub event: Event,
    /// As it was just after the event.
    pub model: Arc<Model>,
    /// Whose command it was.
    pub caller: Option<Caller>,
}

pub struct House {
    pub transmitter: Arc<Transmitter>,
    pub sources: Sources,
    pub history: Mutex<History>,
    model: Mutex<Arc<Model>>,
    store: Option<Store>,
    notices: broadcast::Sender<Notice>,
    /// At full volume.
    blink_level: f32,
    /// Where controllers' sources may listen.
    control_address: IpAddr,
}

impl House {
    pub(super) fn new(
        transmitter: Arc<Transmitter>,
        sources: Sources,
        model: Model,
        store: Option<Store>,
        blink_level: f32,
        control_address: IpAddr,
    ) -> Self {
        Self {
            transmitter,
            sources,
            history: Mutex::default(),
            model: Mutex::new(Arc::new(model)),
            store,
            notices: broadcast::Sender::new(BACKLOG),
            blink_level,
            control_address,
        }
    }

    pub fn model(&self) -> Arc<Model> {
        self.model.lock().unwrap().clone()
    }

    pub fn has_played_all(&self) -> bool {
        self.model()
            .sources
            .iter()
            .any(|own| own.progress.has_ended)
    }

    pub fn subscribe(&self) -> broadcast::Receiver<Notice> {
        self.notices.subscribe()
    }

    /// It must not be held for long, since time requests wait for it.
    pub fn coordinator(&self) -> MutexGuard<'_, Coordinator> {
        (self.transmitter.node.coordinator()).expect("it has one from the start")
    }

    /// Returns the model as the command has left it.
    pub fn execute(&self, command: Command, caller: Option<Caller>) -> Result<Arc<Model>, Refusal> {
        let mut held = self.model.lock().unwrap();
        let mut model = Model::clone(&held);
        let outcome = model.apply(command, monotonic::now())?;
        let failed = |why: anyhow::Error| Refusal::Failed(format!("{why:#}"));
        (outcome
            .effect
            .map(|effect| self.perform(effect))
            .transpose())
        .map_err(failed)?;
        self.adopt(&mut held, model, outcome.events, caller)
            .map_err(failed)?;
        Ok(held.clone())
    }

    pub fn learn(&self, facts: impl IntoIterator<Item = Fact>) -> Result<()> {
        let mut held = self.model.lock().unwrap();
        let mut model = Model::clone(&held);
        let events = facts
            .into_iter()
            .flat_map(|fact| model.learn(fact))
            .collect();
        self.adopt(&mut held, model, events, None)
    }

    fn adopt(
        &self,
        held: &mut Arc<Model>,
        model: Model,
        events: Vec<Event>,
        caller: Option<Caller>,
    ) -> Result<()> {
        let has_new_layout = model.layout != held.layout;
        *held = Arc::new(model);
        for event in events {
            let model = held.clone();
            // It fails only if no controller is listening.
            let _ = self.notices.send(Notice {
                event,
                model,
                caller,
            });
        }
        if has_new_layout {
            self.store.iter().for_each(|store| store.save(&held.layout));
            self.arrange_by(held)?;
        }
        Ok(())
    }

    pub fn arrange(&self) -> Result<()> {
        self.arrange_by(&self.model.lock().unwrap())
    }

    fn arrange_by(&self, model: &Model) -> Result<()> {
        let layout = &model.layout;
        let here = layout
            .sounds()
            .filter(|(id, ..)| layout.speakers[*id].is_connected());
        let loudest = here.map(|(.., sound)| sound.gain).reduce(f32::max);
        self.coordinator().settings.level =
            self.blink_level * loudest.unwrap_or(1.0).max(LEAST_BLINK_GAIN);
        self.transmitter
            .arrange(layout)
            .context("cannot send the music")
    }

    fn perform(&self, effect: Effect) -> Result<()> {
        let now = group_time(monotonic::now());
        match effect {
            Effect::Wish(wish) => self.coordinator().grant(&wish, now)?,
            Effect::Calibrate => {
                let mut coordinator = self.coordinator();
                ensure!(
                    !coordinator.is_walking(),
                    "a walk is running; end that first"
                );
                if coordinator.plan().is_none() {
                    coordinator.calibrate();
                }
            }
            Effect::Cue(cue) => self.sources.cue(cue),
            Effect::OpenSource { uri, .. } => {
                self.sources.add(spec::added(&uri, self.control_address)?)?
            }
            Effect::CloseSource(name) => self.sources.remove(&name),
            Effect::Announce { zones, samples } => self.transmitter.announce(&zones, &samples)?,
        }
        self.transmitter.node.hurry(now);
        Ok(())
    }

    /// When this returns, the ports are free and all is saved.
    pub fn stop(&self) {
        self.sources.stop();
        self.transmitter.stop();
        self.store.iter().for_each(Store::flush);
    }
}
