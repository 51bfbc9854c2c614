//! The subcommands that are the playlist's buttons.

use anyhow::{Context, Result};
use serde_json::json;

use crate::{group, house, units};

#[derive(Clone, Copy)]
pub enum Place {
    At(f64),
    By(f64),
}

/// Seconds from `90`, `1:30`, `1:02:03` or `2min`, and with a sign a step.
fn place(text: &str) -> Result<Place, &'static str> {
    let text = text.trim();
    let unsigned = text.trim_start_matches(['+', '-']);
    let seconds = match unsigned.contains(':') {
        true => (unsigned.split(':')).try_fold(0.0, |sum, part| {
            Some(60.0 * sum + f64::from(part.parse::<u32>().ok()?))
        }),
        false => units::timeout(unsigned).ok().map(|own| own as f64 / 1e9),
    };
    let seconds =
        seconds.ok_or("write seconds or MINUTES:SECONDS, or a step such as +30 or -10")?;
    Ok(match text.chars().next() {
        Some('+') => Place::By(seconds),
        Some('-') => Place::By(-seconds),
        _ => Place::At(seconds),
    })
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Pause the playlist
    Pause(group::Server),
    /// Go on after a pause, or start the playlist again after its end
    Resume(group::Server),
    /// Go to the next track
    Next(group::Server),
    /// Go to the start of the track, or from there to the one before
    Previous(group::Server),
    /// Go to another place in the track
    Seek {
        /// As in 90 or 1:30, or a step such as +30 or -10
        #[arg(allow_hyphen_values = true, value_parser = place)]
        place: Place,
        #[command(flatten)]
        server: group::Server,
    },
}

impl Command {
    pub fn run(&self) -> Result<()> {
        let (server, command, params) = match self {
            Self::Pause(server) => (server, "pause", json!({})),
            Self::Resume(server) => (server, "play", json!({})),
            Self::Next(server) => (server, "next", json!({})),
            Self::Previous(server) => (server, "previous", json!({})),
            Self::Seek {
                place: Place::At(seconds),
                server,
            } => (server, "setPosition", json!({"position": seconds})),
            Self::Seek {
                place: Place::By(seconds),
                server,
            } => (server, "seek", json!({"offset": seconds})),
        };
        let client = server.client()?;
        let view = house::view(&client)?;
        let list = view
            .sources
            .iter()
            .find(|own| own.can_pause && !own.is_automatic);
        let list =
            list.context("this server has only live sources; use the program that plays them")?;
        (client.call(
            "Stream.Control",
            json!({"id": list.id, "command": command, "params": params}),
        ))
        .map(drop)
    }
}
