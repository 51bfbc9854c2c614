//! Which device names lead to PipeWire.

use super::server::{Census, Node, Server};
use crate::device::alsa::{Alsa, Definition};

/// What the ALSA plugins call the user's own server, and its default output.
const DEFAULTS: [&str; 5] = ["pipewire-0", "-1", "0", "default", "@DEFAULT_SINK@"];

#[derive(Clone, Debug, Default)]
pub struct Target {
    pub remote: Option<String>,
    /// Without one, it follows the default output.
    pub node: Option<String>,
}

impl Target {
    pub fn of(name: &str) -> Option<Self> {
        let Some(definition) = Definition::of(name) else {
            return Self::without_alsa_plugin(name);
        };
        let chosen = |key: &str| {
            definition
                .text(key)
                .filter(|own| !DEFAULTS.contains(&own.as_str()))
        };
        // Only the plugin knows what to do with these.
        let is_special = chosen("role").is_some()
            || chosen("exclusive").is_some_and(|own| own != "0" && own != "false");
        match definition.text("type")?.as_str() {
            "pipewire" if !is_special => Some(Self {
                remote: chosen("server"),
                node: chosen("playback_node"),
            }),
            "pulse" if chosen("server").is_none() => {
                let outputs = pipewire_behind_pulse(name)?.outputs;
                // As with PulseAudio, this is only a wish.
                let wished = std::env::var("PULSE_SINK").ok();
                let wished = wished.filter(|name| outputs.iter().any(|own| own.is_called(name)));
                Some(Self {
                    remote: None,
                    node: chosen("device").or(wished),
                })
            }
            _ => None,
        }
    }

    /// The outputs that it may lead to just now.
    pub fn outputs(&self) -> Vec<Node> {
        let census = Server::connect(self.remote.as_deref()).and_then(|server| server.census());
        let mut outputs = census.unwrap_or_default().outputs;
        outputs.retain(|output| self.node.iter().all(|node| output.is_called(node)));
        outputs
    }

    /// Whether it names a node to record from that the server does not have. Recording from an
    /// output gives what that plays.
    pub fn lacks_input(&self) -> bool {
        let census = Server::connect(self.remote.as_deref()).and_then(|server| server.census());
        (self.node.as_ref().zip(census.ok())).is_some_and(|(name, census)| {
            !(census.inputs.iter().chain(&census.outputs)).any(|own| own.is_called(name))
        })
    }

    fn without_alsa_plugin(name: &str) -> Option<Self> {
        let node = name.strip_prefix("pipewire:NODE=");
        (name == "pipewire" || node.is_some()).then(|| Self {
            remote: None,
            node: node.map(|node| node.trim_matches(['"', '\'']).to_owned()),
        })
    }
}

/// Opens `name` through ALSA's PulseAudio plugin, and looks whether PipeWire then has that client.
fn pipewire_behind_pulse(name: &str) -> Option<Census> {
    let server = Server::connect(None).ok()?;
    let _open = Alsa::open(name).ok()?;
    let program = std::env::current_exe().ok()?;
    let client = format!("ALSA plug-in [{}]", program.file_name()?.display());
    server
        .census()
        .ok()
        .filter(|census| census.clients.contains(&client))
}
