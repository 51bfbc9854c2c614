//! The properties of the elements that take part in a group. Each element has some of them.

use std::path::PathBuf;

use gst::glib;
use gst::prelude::*;

use super::announce;
use super::element::checked;
use crate::calibration::limits::{MAX_DEVICES, MAX_NAME, is_valid_name};
use crate::calibration::outcome::{BadDistance, Distance, Goal};
use crate::group::messages::MAX_INFO;
use crate::group::{coordinator, sound};
use crate::node::{self, DEFAULT_PORT};
use crate::timing::Span;

const DEFAULT_ADDRESS: &str = "127.0.0.1";
pub const MAX_LIVE_LATENCY: Span = Span::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstAudioSyncRole")]
pub enum Role {
    #[enum_value(
        name = "Keep the group's time and run its calibrations",
        nick = "coordinator"
    )]
    Coordinator,
    #[default]
    #[enum_value(name = "Join a coordinator", nick = "keeper")]
    Keeper,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstAudioSyncAlign")]
pub enum Align {
    #[default]
    #[enum_value(name = "The membranes move together", nick = "speakers")]
    Speakers,
    #[enum_value(
        name = "The sound arrives together at one microphone",
        nick = "listener"
    )]
    Listener,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstAudioSyncChannel")]
pub enum Channel {
    #[default]
    #[enum_value(name = "Each side as it is", nick = "stereo")]
    Stereo,
    #[enum_value(name = "The left side on both", nick = "left")]
    Left,
    #[enum_value(name = "The right side on both", nick = "right")]
    Right,
    #[enum_value(name = "The mean of the sides on both", nick = "mono")]
    Mono,
}

impl From<Channel> for sound::Channel {
    fn from(channel: Channel) -> Self {
        match channel {
            Channel::Stereo => Self::Stereo,
            Channel::Left => Self::Left,
            Channel::Right => Self::Right,
            Channel::Mono => Self::Mono,
        }
    }
}

/// Why an element cannot take its place in a group.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("node-name {0:?} must have 1 to {MAX_NAME} bytes, and none of , : =")]
    Name(String),
    #[error("info is longer than the limit of {MAX_INFO} bytes")]
    Info,
    #[error(transparent)]
    Distance(#[from] BadDistance),
    #[error(transparent)]
    Node(#[from] node::error::Error),
    #[error(transparent)]
    Stream(#[from] crate::stream::Error),
}

impl Error {
    pub fn report(self, element: &gst::Element) -> gst::StateChangeError {
        gst::element_error!(
            element,
            gst::ResourceError::Settings,
            ("Cannot start: {self}")
        );
        gst::StateChangeError
    }
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub role: Role,
    node_name: Option<String>,
    address: String,
    pub port: u16,
    key_file: Option<String>,
    state_file: Option<String>,
    group_size: u32,
    align: Align,
    listener: Option<String>,
    distances: Option<String>,
    blink_level: f64,
    pub live_latency: Span,
    pub shared_clock: bool,
    pub follows_music: bool,
    pub channel: Channel,
    pub info: String,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            role: Role::default(),
            node_name: None,
            address: DEFAULT_ADDRESS.to_owned(),
            port: DEFAULT_PORT,
            key_file: None,
            state_file: None,
            group_size: 0,
            align: Align::default(),
            listener: None,
            distances: None,
            blink_level: 0.25,
            live_latency: Span::from_millis(500),
            shared_clock: false,
            follows_music: true,
            channel: Channel::default(),
            info: String::new(),
        }
    }
}

impl Settings {
    pub fn name(&self) -> String {
        self.node_name
            .clone()
            .unwrap_or_else(|| glib::host_name().chars().take(MAX_NAME).collect())
    }

    /// Checks the settings, and gives those that a coordinator needs.
    pub fn checked(&self) -> Result<coordinator::Settings, Error> {
        if !is_valid_name(&self.name()) {
            return Err(Error::Name(self.name()));
        }
        if self.info.len() > MAX_INFO {
            return Err(Error::Info);
        }
        Ok(coordinator::Settings {
            host: self.name(),
            group_size: self.group_size as usize,
            goal: Goal {
                at_listener: self.align == Align::Listener,
                listener: self.listener.clone(),
                distances: Distance::parse_list(self.distances.as_deref().unwrap_or_default())?,
            },
            level: self.blink_level as f32,
            live_latency: self.live_latency,
            shared_clock: self.shared_clock,
            info: self.info.clone(),
        })
    }

    /// Hands them to a node that is running.
    pub fn apply(&self, element: &gst::Element, node: &node::Node) {
        match self.checked() {
            Ok(settings) => node
                .coordinator()
                .into_iter()
                .for_each(|mut own| own.settings = settings.clone()),
            Err(why) => announce::warn(element, &format!("The change is not applied: {why}")),
        }
    }

    pub fn node_config(&self) -> node::Config {
        node::Config {
            name: self.name(),
            listens: self.role == Role::Coordinator,
            host: self.address.clone(),
            port: self.port,
            key_file: self.key_file.as_ref().map(PathBuf::from),
            state_file: self.state_file.as_ref().map(PathBuf::from),
        }
    }

    /// Those that every node has.
    pub fn node_specs() -> Vec<glib::ParamSpec> {
        vec![
            text(
                "node-name",
                "Node name",
                "This device's name, unique in the group (default: the host's)",
            )
            .mutable_ready()
            .build(),
            text(
                "address",
                "Address",
                "Where the coordinator listens, or where a keeper finds it",
            )
            .default_value(DEFAULT_ADDRESS)
            .mutable_ready()
            .build(),
            glib::ParamSpecUInt::builder("port")
                .nick("Port")
                .blurb(
                    "The coordinator's UDP port; with 0 it takes a free one, which this then shows",
                )
                .maximum(u16::MAX.into())
                .default_value(DEFAULT_PORT.into())
                .mutable_ready()
                .build(),
            text(
                "key-file",
                "Key file",
                "File with the group's shared key; required off loopback",
            )
            .mutable_ready()
            .build(),
            text(
                "state-file",
                "State file",
                "File in which results are kept from one run to the next",
            )
            .mutable_ready()
            .build(),
            text("info", "Info", "Text for the application at the other end")
                .mutable_playing()
                .build(),
        ]
    }

    pub fn coordinator_specs() -> Vec<glib::ParamSpec> {
        vec![
            glib::ParamSpecUInt::builder("group-size")
                .nick("Group size")
                .blurb("Coordinator: calibrate once this many devices have joined (0 = only on the calibrate signal)")
                .maximum(MAX_DEVICES as u32)
                .mutable_playing()
                .build(),
            glib::ParamSpecEnum::builder::<Align>("align").nick("Align").blurb("Coordinator: what is to coincide").mutable_playing().build(),
            text("listener", "Listener", "Coordinator: the node whose microphone counts for align=listener").mutable_playing().build(),
            text("distances", "Distances", "Coordinator: metres that cannot be measured, as in kitchen:hall=3.2,kitchen:porch=5")
                .mutable_playing()
                .build(),
            glib::ParamSpecDouble::builder("blink-level")
                .nick("Blink level")
                .blurb("Coordinator: peak level of the calibration sweep, with full scale at 1")
                .minimum(0.0)
                .maximum(1.0)
                .default_value(Self::default().blink_level)
                .mutable_playing()
                .build(),
            glib::ParamSpecBoxed::builder::<gst::Structure>("result")
                .nick("Result")
                .blurb("Coordinator: the whole group's corrections and distances")
                .read_only()
                .build(),
            glib::ParamSpecBoolean::builder("calibrating")
                .nick("Calibrating")
                .blurb("Coordinator: whether a calibration runs, or will once the new speakers are ready")
                .read_only()
                .build(),
        ]
    }

    /// Those of a node that can have a speaker.
    pub fn keeper_specs() -> Vec<glib::ParamSpec> {
        vec![
            glib::ParamSpecBoolean::builder("follow-music")
                .nick("Follow music")
                .blurb("Listen to the music through the mic pad, and cancel changes of latency; no audio leaves the device")
                .default_value(true)
                .mutable_playing()
                .build(),
            glib::ParamSpecEnum::builder::<Channel>("channel")
                .nick("Channel")
                .blurb("Which side of stereo music this speaker plays, unless its server has set another")
                .mutable_playing()
                .build(),
            glib::ParamSpecBoolean::builder("calibrated")
                .nick("Calibrated")
                .blurb("Whether this device has a correction")
                .read_only()
                .build(),
            reading(
                "correction",
                "Correction",
                "How much later than the timeline this device plays, in ns",
            ),
            reading(
                "uncertainty",
                "Uncertainty",
                "Standard deviation of the correction, in ns",
            ),
            reading(
                "clock-offset",
                "Clock offset",
                "The coordinator's clock less the provided clock, in ns",
            ),
        ]
    }

    pub fn set(&mut self, name: &str, value: &glib::Value) {
        let text = || checked::<Option<String>>(value).filter(|text| !text.is_empty());
        match name {
            "role" => self.role = checked(value),
            "node-name" => self.node_name = text(),
            "address" => self.address = text().unwrap_or_else(|| DEFAULT_ADDRESS.to_owned()),
            "port" => self.port = checked::<u32>(value) as u16,
            "key-file" => self.key_file = text(),
            "state-file" => self.state_file = text(),
            "shared-clock" => self.shared_clock = checked(value),
            "follow-music" => self.follows_music = checked(value),
            "channel" => self.channel = checked(value),
            "group-size" => self.group_size = checked(value),
            "align" => self.align = checked(value),
            "listener" => self.listener = text(),
            "distances" => self.distances = text(),
            "blink-level" => self.blink_level = checked(value),
            "live-latency" => self.live_latency = Span::from_nanos(checked::<u64>(value) as i64),
            "info" => self.info = text().unwrap_or_default(),
            _ => unreachable!("GObject checks the name"),
        }
    }

    /// `None` for a property that is not a setting.
    pub fn get(&self, name: &str) -> Option<glib::Value> {
        Some(match name {
            "role" => self.role.into(),
            "node-name" => self.name().into(),
            "address" => self.address.to_value(),
            "port" => u32::from(self.port).into(),
            "key-file" => self.key_file.to_value(),
            "state-file" => self.state_file.to_value(),
            "shared-clock" => self.shared_clock.into(),
            "follow-music" => self.follows_music.into(),
            "channel" => self.channel.into(),
            "group-size" => self.group_size.into(),
            "align" => self.align.into(),
            "listener" => self.listener.to_value(),
            "distances" => self.distances.to_value(),
            "blink-level" => self.blink_level.into(),
            "live-latency" => (self.live_latency.nanos() as u64).into(),
            "info" => self.info.to_value(),
            _ => return None,
        })
    }
}

fn text<'a>(name: &'a str, nick: &'a str, blurb: &'a str) -> glib::ParamSpecStringBuilder<'a> {
    glib::ParamSpecString::builder(name).nick(nick).blurb(blurb)
}

pub fn reading(name: &str, nick: &str, blurb: &str) -> glib::ParamSpec {
    let spec = glib::ParamSpecInt64::builder(name).nick(nick).blurb(blurb);
    spec.read_only().build()
}

/// The action signal `calibrate`, on an element of type `T` whose node `node_of` gives.
pub fn calibrate_signal<T: IsA<gst::Element>>(
    node_of: fn(&T) -> Option<std::sync::Arc<node::Node>>,
) -> glib::subclass::Signal {
    let calibrate = move |values: &[glib::Value]| {
        let element: gst::Element = checked(&values[0]);
        let node = element.downcast_ref().and_then(node_of);
        if !node.is_some_and(|node| node.calibrate()) {
            announce::warn(&element, "Cannot calibrate before the pipeline plays");
        }
        None
    };
    let signal = glib::subclass::Signal::builder("calibrate").action();
    signal.class_handler(calibrate).build()
}
