//! Turns each method into a command of the model, and that into its result.

use std::net::Ipv4Addr;
use std::sync::Arc;

use serde_json::{Value, json};

use super::params::{Failure, Params};
use super::view::View;
use super::{snapcast, upload};
use crate::group::sound::Channel;
use crate::server::control::{Command, Destination, Model, Refusal, Transport};
use crate::server::house::{Caller, House};
use crate::server::sources::spec;
use crate::system::monotonic;
use crate::timing::Span;

const MILLISECOND: Span = Span::from_millis(1);

type Answer = Result<Value, Failure>;

pub struct Call<'a> {
    pub house: &'a House,
    pub caller: Option<Caller>,
    pub params: Params<'a>,
}

impl Call<'_> {
    fn execute(&self, command: Command) -> Result<Arc<Model>, Failure> {
        Ok(self.house.execute(command, self.caller)?)
    }

    /// For a command that has no result.
    fn order(&self, command: Command) -> Answer {
        self.execute(command).map(|_| json!("ok"))
    }

    /// For one that changes the layout.
    fn rearrange(&self, command: Command) -> Answer {
        Ok(snapcast::server(&*self.execute(command)?))
    }

    fn id(&self) -> Result<String, Failure> {
        self.params.get("id")
    }

    pub fn answer(&self, method: &str) -> Answer {
        match method.split_once('.').ok_or(Failure::Method)? {
            ("Server", "GetRPCVersion") => Ok(json!({"major": 2, "minor": 0, "patch": 0})),
            ("Server", "GetStatus") => Ok(snapcast::server(&self.house.model())),
            ("Server", "DeleteClient") => self.rearrange(Command::Forget {
                speaker: self.id()?,
            }),
            ("Client", verb) => self.client(verb),
            ("Group", verb) => self.group(verb),
            ("Stream", verb) => self.stream(verb),
            ("House", "Get") => Ok(json!(View::of(self.house))),
            ("House", "GetHistory") => {
                let history = self.house.history.lock().unwrap();
                Ok(json!(history.of(&self.id()?, monotonic::now())))
            }
            ("House", "Move") => {
                let new_zone = Destination::NewZone(self.params.get("name")?);
                self.rearrange(Command::Move {
                    speakers: self.params.get("clients")?,
                    to: self
                        .params
                        .get::<Option<_>>("group")?
                        .map_or(new_zone, Destination::Zone),
                })
            }
            ("House", "Announce") => self.announce(),
            ("Calibration", "Start") => self.order(Command::Calibrate),
            ("Calibration", "Walk") => self.order(Command::Walk(self.params.get("on")?)),
            _ => Err(Failure::Method),
        }
    }

    fn client(&self, verb: &str) -> Answer {
        let params = self.params;
        let command = match verb {
            "GetStatus" => None,
            "SetVolume" => {
                params.get::<serde_json::Map<_, _>>("volume")?;
                let volume = params.within("volume");
                let whole = |percent: f64| {
                    u8::try_from(percent.round() as i64).map_err(|_| Refusal::BadVolume)
                };
                Some(Command::SetVolume {
                    speaker: self.id()?,
                    volume: volume
                        .get::<Option<f64>>("percent")?
                        .map(whole)
                        .transpose()?,
                    is_muted: volume.get("muted")?,
                })
            }
            "SetLatency" => Some(Command::SetTrim {
                speaker: self.id()?,
                trim: -params.span("latency", MILLISECOND)?,
            }),
            "SetName" => Some(Command::RenameSpeaker {
                speaker: self.id()?,
                name: params.get("name")?,
            }),
            "SetChannel" => {
                let name: String = params.get("channel")?;
                let channel = Channel::named(&name);
                let unknown =
                    || Failure::Params("'channel' is stereo, left, right or mono".to_owned());
                Some(Command::SetChannel {
                    speaker: self.id()?,
                    channel: channel.ok_or_else(unknown)?,
                })
            }
            _ => return Err(Failure::Method),
        };
        let model = command.map_or(Ok(self.house.model()), |own| self.execute(own))?;
        let id = self.id()?;
        let speaker = model.layout.speaker(&id)?;
        Ok(match verb {
            "SetVolume" => json!({"volume": snapcast::volume(speaker)}),
            "SetLatency" => json!({"latency": snapcast::latency(speaker)}),
            "SetName" => json!({"name": speaker.name}),
            "SetChannel" => json!({"channel": speaker.played_channel()}),
            _ => json!({"client": snapcast::client(&id, speaker)}),
        })
    }

    fn group(&self, verb: &str) -> Answer {
        let params = self.params;
        let changed = |command: Command| -> Result<_, Failure> {
            Ok(self.execute(command)?.layout.zone(&self.id()?)?.clone())
        };
        Ok(match verb {
            "GetStatus" => {
                let model = self.house.model();
                json!({"group": snapcast::group(&model, model.layout.zone(&self.id()?)?)})
            }
            "SetMute" => {
                let zone = changed(Command::MuteZone {
                    zone: self.id()?,
                    is_muted: params.get("mute")?,
                })?;
                json!({"mute": zone.is_muted})
            }
            "SetStream" => {
                let zone = changed(Command::SelectSource {
                    zone: self.id()?,
                    source: params.get("stream_id")?,
                })?;
                json!({"stream_id": zone.source})
            }
            "SetName" => {
                let zone = changed(Command::RenameZone {
                    zone: self.id()?,
                    name: params.get("name")?,
                })?;
                json!({"name": zone.name})
            }
            "SetClients" => self.rearrange(Command::SetSpeakers {
                zone: self.id()?,
                speakers: params.get("clients")?,
            })?,
            _ => return Err(Failure::Method),
        })
    }

    fn stream(&self, verb: &str) -> Answer {
        // Clients know the result under either name.
        let named = |id: String| json!({"id": id, "stream_id": id});
        match verb {
            "Control" => self.order(Command::Operate {
                source: self.id()?,
                action: self.transport()?,
            }),
            "SetProperty" => self.order(Command::Operate {
                source: self.id()?,
                action: self.property()?,
            }),
            "AddStream" => {
                let uri: String = self.params.get("streamUri")?;
                let spec = spec::added(&uri, Ipv4Addr::LOCALHOST.into());
                let name = spec
                    .map_err(|why| Failure::Params(format!("{why:#}")))?
                    .name;
                self.execute(Command::AddSource {
                    name: name.clone(),
                    uri,
                })?;
                Ok(named(name))
            }
            "RemoveStream" => {
                self.execute(Command::RemoveSource { source: self.id()? })?;
                Ok(named(self.id()?))
            }
            _ => Err(Failure::Method),
        }
    }

    fn transport(&self) -> Result<Transport, Failure> {
        let seconds = |name: &str| self.params.within("params").span(name, Span::SECOND);
        Ok(match self.params.get::<String>("command")?.as_str() {
            "play" => Transport::Play,
            "pause" => Transport::Pause,
            "playPause" => Transport::Toggle,
            "stop" => Transport::Stop,
            "next" => Transport::Next,
            "previous" => Transport::Previous,
            "seek" => Transport::SeekBy(seconds("offset")?),
            "setPosition" => Transport::SeekTo(seconds("position")?),
            _ => {
                let known = "play, pause, playPause, stop, next, previous, seek or setPosition";
                return Err(Failure::Params(format!("'command' is {known}")));
            }
        })
    }

    fn property(&self) -> Result<Transport, Failure> {
        match (
            self.params.get::<String>("property")?.as_str(),
            self.params.0["value"].as_str(),
        ) {
            ("loopStatus", Some("none")) => Ok(Transport::Repeat(false)),
            ("loopStatus", Some("playlist")) => Ok(Transport::Repeat(true)),
            _ => Err(Failure::Params(
                "only loopStatus can be set, to none or playlist".to_owned(),
            )),
        }
    }

    fn announce(&self) -> Answer {
        let zone = self.params.get("group")?;
        let text = self.params.0["audio"]
            .as_str()
            .unwrap_or_default()
            .as_bytes();
        let bytes = data_encoding::BASE64_MIME
            .decode(text)
            .ok()
            .filter(|own| !own.is_empty());
        let bytes = bytes.ok_or_else(|| {
            Failure::Params("'audio' is the bytes of a file, in base64".to_owned())
        })?;
        let rate = self.house.sources.rate;
        let samples = upload::announcement(&bytes, rate)?;
        let seconds = (samples.len() / crate::stream::CHANNELS) as f64 / f64::from(rate);
        self.execute(Command::Announce { zone, samples })?;
        Ok(json!({"duration": seconds}))
    }
}
