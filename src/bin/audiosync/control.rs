//! The subcommands that set a speaker or a zone.

use anyhow::{Result, anyhow};
use gstaudiosync::group::sound::Channel;
use gstaudiosync::server::rpc::view::{Speaker, View};
use gstaudiosync::server::web::line::Client;
use serde_json::{Value, json};

use crate::group;
use crate::house::{self, Target};

#[derive(clap::Args)]
pub struct Named {
    /// A speaker or a zone, as `status` names it
    name: String,
    /// The zone of that name, where a speaker has it too
    #[arg(long)]
    zone: bool,
    #[command(flatten)]
    server: group::Server,
}

#[derive(Clone, Copy)]
pub enum Level {
    To(i32),
    By(i32),
}

fn level(text: &str) -> Result<Level> {
    let number = text.trim().trim_end_matches('%').trim().parse().ok();
    let number = number.filter(|own| (-100..=100).contains(own));
    let number = number
        .ok_or_else(|| anyhow!("write a whole number from 0 to 100, or a step such as +5 or -5"))?;
    Ok(if text.trim().starts_with(['+', '-']) {
        Level::By(number)
    } else {
        Level::To(number)
    })
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Set or show the volume of a speaker or a zone
    ///
    /// A zone's volume is that of its loudest speaker, and the others are scaled along with it.
    Volume {
        #[command(flatten)]
        target: Named,
        /// From 0 to 100, or a step such as +5 or -5
        #[arg(allow_negative_numbers = true, value_parser = level)]
        level: Option<Level>,
    },
    /// Silence a speaker or a zone
    Mute(Named),
    /// Let a speaker or a zone be heard again
    Unmute(Named),
    /// Give a speaker or a zone another name
    Rename {
        #[command(flatten)]
        target: Named,
        new_name: String,
    },
    /// Choose the side of the music that a speaker plays
    Channel {
        speaker: String,
        #[arg(value_enum)]
        channel: Channel,
        #[command(flatten)]
        server: group::Server,
    },
    /// Move speakers to a zone, which is made if there is none of that name
    Move {
        #[arg(value_name = "SPEAKER", required = true)]
        speakers: Vec<String>,
        zone: String,
        #[command(flatten)]
        server: group::Server,
    },
    /// Choose the source that a zone plays
    Source {
        zone: String,
        source: String,
        #[command(flatten)]
        server: group::Server,
    },
    /// Take a speaker that has gone for good out of its zone
    Forget {
        speaker: String,
        #[command(flatten)]
        server: group::Server,
    },
}

impl Named {
    fn find<'a>(&self, view: &'a View) -> Result<Target<'a>> {
        house::target(view, &self.name, self.zone)
    }

    /// Calls the speaker's method or the zone's, each with its parameters.
    fn call(
        &self,
        client: &Client,
        view: &View,
        [of_speaker, of_zone]: [(&str, Value); 2],
    ) -> Result<Value> {
        let (id, (method, mut params)) = match self.find(view)? {
            Target::Speaker(speaker) => (&speaker.id, of_speaker),
            Target::Zone(zone) => (&zone.id, of_zone),
        };
        params["id"] = json!(id);
        client.call(method, params)
    }

    fn mute(&self, client: &Client, view: &View, is_muted: bool) -> Result<Value> {
        let of_speaker = ("Client.SetVolume", json!({"volume": {"muted": is_muted}}));
        self.call(
            client,
            view,
            [of_speaker, ("Group.SetMute", json!({"mute": is_muted}))],
        )
    }
}

fn set_volume(client: &Client, speakers: &[Speaker], level: Option<Level>) -> Result<()> {
    let loudest = speakers
        .iter()
        .map(|own| i32::from(own.volume))
        .max()
        .unwrap_or(0);
    let wanted = level.map(|level| match level {
        Level::To(volume) => volume,
        Level::By(step) => (loudest + step).clamp(0, 100),
    });
    for speaker in speakers {
        let mut speaker = speaker.clone();
        if let Some(wanted) = wanted {
            let share = if loudest == 0 {
                1.0
            } else {
                f64::from(speaker.volume) / f64::from(loudest)
            };
            speaker.volume = (share * f64::from(wanted)).round() as u8;
            client.call(
                "Client.SetVolume",
                json!({"id": speaker.id, "volume": {"percent": speaker.volume}}),
            )?;
        }
        crate::print(house::describe_speaker(&speaker) + "\n")?;
    }
    Ok(())
}

impl Command {
    fn server(&self) -> &group::Server {
        match self {
            Self::Volume { target, .. }
            | Self::Rename { target, .. }
            | Self::Mute(target)
            | Self::Unmute(target) => &target.server,
            Self::Channel { server, .. }
            | Self::Move { server, .. }
            | Self::Source { server, .. }
            | Self::Forget { server, .. } => server,
        }
    }

    pub fn run(&self) -> Result<()> {
        let client = &self.server().client()?;
        let view = &house::view(client)?;
        let id_of = |speaker: &String| house::speaker(view, speaker).map(|own| &own.id);
        match self {
            Self::Volume { target, level } => {
                return match target.find(view)? {
                    Target::Speaker(speaker) => {
                        set_volume(client, std::slice::from_ref(speaker), *level)
                    }
                    Target::Zone(zone) => set_volume(client, &zone.speakers, *level),
                };
            }
            Self::Mute(target) => target.mute(client, view, true),
            Self::Unmute(target) => target.mute(client, view, false),
            Self::Rename { target, new_name } => {
                let methods = ["Client.SetName", "Group.SetName"];
                target.call(
                    client,
                    view,
                    methods.map(|own| (own, json!({"name": new_name}))),
                )
            }
            Self::Channel {
                speaker, channel, ..
            } => client.call(
                "Client.SetChannel",
                json!({"id": id_of(speaker)?, "channel": channel}),
            ),
            Self::Move { speakers, zone, .. } => {
                let ids = speakers.iter().map(id_of).collect::<Result<Vec<_>>>()?;
                let known = house::find_zone(view, zone)?.map(|own| &own.id);
                client.call(
                    "House.Move",
                    json!({"clients": ids, "group": known, "name": zone}),
                )
            }
            Self::Source { zone, source, .. } => {
                let params = json!({"id": house::zone(view, zone)?.id, "stream_id": house::source(view, source)?.id});
                client.call("Group.SetStream", params)
            }
            Self::Forget { speaker, .. } => {
                client.call("Server.DeleteClient", json!({"id": id_of(speaker)?}))
            }
        }?;
        crate::print(house::describe(&house::view(client)?))
    }
}
