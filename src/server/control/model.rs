//! Takes commands and facts, and says what has changed.

use super::command::{Command, Effect, Event, Fact, Outcome};
use super::layout::{Layout, checked_name};
use super::refusal::Refusal;
use super::source::{Kind, Source};
use crate::group::wish::{DelayByHand, MAX_BY_HAND, Wish};
use crate::timing::LocalTime;

pub const MAX_ADDED_SOURCES: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    pub layout: Layout,
    /// The first is the automatic one.
    pub sources: Vec<Source>,
    /// The one that it last let through.
    chosen: Option<String>,
}

impl Model {
    pub fn new(sources: Vec<Source>, saved: Option<Layout>) -> Self {
        let mut model = Self {
            layout: saved.unwrap_or_else(|| Layout::new(&sources[0].name)),
            sources,
            chosen: None,
        };
        model.replace_lost_sources();
        model
    }

    fn replace_lost_sources(&mut self) {
        for zone in &mut self.layout.zones {
            if self.sources.iter().all(|own| own.name != zone.source) {
                zone.source.clone_from(&self.sources[0].name);
            }
        }
    }

    fn place_of(&self, source: &str) -> Result<usize, Refusal> {
        let place = self.sources.iter().position(|own| own.name == source);
        place.ok_or_else(|| Refusal::Unknown("source", source.to_owned()))
    }

    pub fn source(&self, name: &str) -> Result<&Source, Refusal> {
        Ok(&self.sources[self.place_of(name)?])
    }

    /// What is heard of `source`. The automatic one stands for the list while nothing has sound.
    pub fn behind<'a>(&'a self, source: &'a Source) -> &'a Source {
        let chosen = self.chosen.as_ref().and_then(|name| self.source(name).ok());
        let list = self.sources.iter().find(|own| own.list().is_some());
        let heard = chosen.filter(|own| own.progress.has_sound).or(list);
        heard
            .filter(|_| source.kind == Kind::Automatic)
            .unwrap_or(source)
    }

    pub fn apply(&mut self, command: Command, now: LocalTime) -> Result<Outcome, Refusal> {
        let layout = &mut self.layout;
        Ok(match command {
            Command::SetVolume {
                speaker,
                volume,
                is_muted,
            } => {
                let own = layout.speaker_mut(&speaker)?;
                let volume = Some(volume.unwrap_or(own.volume)).filter(|&own| own <= 100);
                own.volume = volume.ok_or(Refusal::BadVolume)?;
                own.is_muted = is_muted.unwrap_or(own.is_muted);
                Event::Volume(speaker).into()
            }
            Command::SetChannel { speaker, channel } => {
                let own = layout.speaker_mut(&speaker)?;
                own.channel = Some(channel).filter(|&channel| channel != own.own_channel);
                Event::Channel(speaker).into()
            }
            Command::SetTrim { trim, .. } if !(-MAX_BY_HAND..=MAX_BY_HAND).contains(&trim) => {
                return Err(Refusal::BadTrim(MAX_BY_HAND));
            }
            Command::SetTrim { speaker, trim } => {
                layout.speaker_mut(&speaker)?.trim = trim;
                let delay = DelayByHand {
                    name: speaker.clone(),
                    delay: trim,
                };
                Outcome {
                    events: vec![Event::Trim(speaker)],
                    effect: Some(Effect::Wish(Wish {
                        delay: Some(delay),
                        ..Wish::default()
                    })),
                }
            }
            Command::RenameSpeaker { speaker, name } => {
                let name = Some(checked_name(&name)?).filter(|own| !own.is_empty());
                layout.speaker_mut(&speaker)?.name = name.unwrap_or_else(|| speaker.clone());
                Event::SpeakerName(speaker).into()
            }
            Command::Forget { speaker } if layout.speaker(&speaker)?.is_connected() => {
                return Err(Refusal::Connected(speaker));
            }
            Command::Forget { speaker } => {
                layout.forget(&speaker);
                Event::Layout.into()
            }
            Command::Move { speakers, to } => {
                layout.move_speakers(&speakers, &to)?;
                Event::Layout.into()
            }
            Command::SetSpeakers { zone, speakers } => {
                layout.set_speakers(&zone, &speakers)?;
                Event::Layout.into()
            }
            Command::RenameZone { zone, name } => {
                layout.zone_mut(&zone)?.name = checked_name(&name)?;
                Event::ZoneName(zone).into()
            }
            Command::MuteZone { zone, is_muted } => {
                layout.zone_mut(&zone)?.is_muted = is_muted;
                Event::ZoneMute(zone).into()
            }
            Command::SelectSource { zone, source } => {
                self.place_of(&source)?;
                self.layout.zone_mut(&zone)?.source = source;
                Event::ZoneSource(zone).into()
            }
            Command::Operate { source, action } => {
                let name = self.behind(self.source(&source)?).name.clone();
                self.change_sources(&name, |own| {
                    own.operate(action, now).map(Effect::Cue).map(Some)
                })?
            }
            Command::AddSource { name, uri } => self.add_source(&name, uri)?,
            Command::RemoveSource { source } => self.remove_source(source)?,
            Command::Announce { zone, samples } => {
                let zones = match zone {
                    Some(zone) => vec![layout.zone(&zone)?.id.clone()],
                    None => layout.zones.iter().map(|own| own.id.clone()).collect(),
                };
                Effect::Announce { zones, samples }.into()
            }
            Command::Calibrate => Effect::Calibrate.into(),
            Command::Walk(is_on) => Effect::Wish(Wish {
                walk: Some(is_on),
                ..Wish::default()
            })
            .into(),
            Command::Place(placing) => Effect::Wish(Wish {
                placing: Some(placing),
                ..Wish::default()
            })
            .into(),
        })
    }

    fn add_source(&mut self, name: &str, uri: String) -> Result<Outcome, Refusal> {
        let name = checked_name(name)?;
        if self.place_of(&name).is_ok() {
            return Err(Refusal::SourceExists(name));
        }
        let added = self
            .sources
            .iter()
            .filter(|own| matches!(own.kind, Kind::Added(_)));
        if added.count() >= MAX_ADDED_SOURCES {
            return Err(Refusal::TooManySources(MAX_ADDED_SOURCES));
        }
        self.sources
            .push(Source::new(name.clone(), Kind::Added(uri.clone())));
        Ok(Outcome {
            events: vec![Event::Layout],
            effect: Some(Effect::OpenSource { name, uri }),
        })
    }

    fn remove_source(&mut self, name: String) -> Result<Outcome, Refusal> {
        let place = self.place_of(&name)?;
        if !matches!(self.sources[place].kind, Kind::Added(_)) {
            return Err(Refusal::OwnSource(name));
        }
        self.sources.remove(place);
        self.replace_lost_sources();
        Ok(Outcome {
            events: vec![Event::Layout],
            effect: Some(Effect::CloseSource(name)),
        })
    }

    fn change_sources(
        &mut self,
        name: &str,
        change: impl FnOnce(&mut Source) -> Result<Option<Effect>, Refusal>,
    ) -> Result<Outcome, Refusal> {
        let before = self.clone();
        let place = self.place_of(name)?;
        let effect = change(&mut self.sources[place])?;
        let events = self.source_events(&before);
        Ok(Outcome { events, effect })
    }

    /// A change of one source may show in the automatic one too.
    fn source_events(&self, before: &Self) -> Vec<Event> {
        let mut events = Vec::new();
        for (own, earlier) in std::iter::zip(&self.sources, &before.sources) {
            let [new, old] = [self.behind(own), before.behind(earlier)];
            if new.progress.has_sound != old.progress.has_sound {
                events.push(Event::SourceStatus(own.name.clone()));
            }
            events.extend((new != old).then(|| Event::SourceProgress(own.name.clone())));
        }
        events
    }

    /// A fact about something that has gone since is passed over.
    pub fn learn(&mut self, fact: Fact) -> Vec<Event> {
        self.try_to_learn(fact).unwrap_or_default()
    }

    fn try_to_learn(&mut self, fact: Fact) -> Result<Vec<Event>, Refusal> {
        let mut events = Vec::new();
        match fact {
            Fact::Joined {
                speaker,
                address,
                channel,
                time,
            } => {
                if self.layout.speaker(&speaker).is_err() {
                    self.layout.add_speaker(&speaker);
                    events.push(Event::Layout);
                }
                let own = self.layout.speaker_mut(&speaker)?;
                if std::mem::replace(&mut own.own_channel, channel) != channel {
                    own.channel = None;
                    events.push(Event::Channel(speaker.clone()));
                }
                if own.address.replace(address) != Some(address) {
                    own.last_seen = time;
                    events.push(Event::Connected(speaker));
                }
            }
            Fact::Left { speaker, time } => {
                let own = self.layout.speaker_mut(&speaker)?;
                own.last_seen = time;
                events.extend(own.address.take().map(|_| Event::Disconnected(speaker)));
            }
            Fact::Trim { speaker, trim } => {
                let own = self.layout.speaker_mut(&speaker)?;
                let is_new = std::mem::replace(&mut own.trim, trim) != trim;
                events.extend(is_new.then_some(Event::Trim(speaker)));
            }
            Fact::Progress { source, progress } => {
                let set = |own: &mut Source| {
                    own.progress.update(progress);
                    Ok(None)
                };
                events = self.change_sources(&source, set)?.events;
            }
            Fact::Chosen { source } => {
                let before = self.clone();
                self.chosen = Some(source);
                events = self.source_events(&before);
            }
        }
        Ok(events)
    }
}
