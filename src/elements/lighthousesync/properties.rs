//! The element's properties.

use gst::glib;
use gst::prelude::*;

use super::{Align, DEFAULT_PORT, Role};
use crate::calibration::outcome::{Distance, Goal};
use crate::elements::common::element::checked;
use crate::group::{MAX_DEVICES, MAX_INFO, MAX_NAME, coordinator, is_valid_name};

const DEFAULT_ADDRESS: &str = "127.0.0.1";
const MAX_LIVE_LATENCY: u64 = 10_000_000_000;

#[derive(Clone, Debug)]
pub struct Settings {
    pub role: Role,
    node_name: Option<String>,
    pub address: String,
    pub port: u16,
    pub key_file: Option<String>,
    pub state_file: Option<String>,
    group_size: u32,
    align: Align,
    listener: Option<String>,
    distances: Option<String>,
    blink_level: f64,
    live_latency: u64,
    pub shared_clock: bool,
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
            live_latency: 500_000_000,
            shared_clock: false,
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
    pub fn checked(&self) -> Result<coordinator::Settings, String> {
        if !is_valid_name(&self.name()) {
            return Err(format!(
                "node-name {:?} must have 1 to {MAX_NAME} bytes, and none of , : =",
                self.name()
            ));
        }
        if self.info.len() > MAX_INFO {
            return Err(format!("info is longer than the limit of {MAX_INFO} bytes"));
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
            live_latency: self.live_latency as i64,
            shared_clock: self.shared_clock,
            info: self.info.clone(),
        })
    }

    pub fn specs() -> Vec<glib::ParamSpec> {
        let default = Self::default();
        let text = |name: &'static str, nick: &'static str, blurb: &'static str| {
            glib::ParamSpecString::builder(name).nick(nick).blurb(blurb)
        };
        let reading = |name: &str, nick: &str, blurb: &str| {
            glib::ParamSpecInt64::builder(name)
                .nick(nick)
                .blurb(blurb)
                .read_only()
                .build()
        };
        vec![
            glib::ParamSpecEnum::builder::<Role>("role").nick("Role").blurb("A group has one coordinator").mutable_ready().build(),
            text("node-name", "Node name", "This device's name, unique in the group (default: the host's)").mutable_ready().build(),
            text("address", "Address", "Where the coordinator listens, or where a keeper finds it")
                .default_value(DEFAULT_ADDRESS)
                .mutable_ready()
                .build(),
            glib::ParamSpecUInt::builder("port")
                .nick("Port")
                .blurb("The coordinator's UDP port; with 0 it takes a free one, which this then shows")
                .maximum(u16::MAX.into())
                .default_value(DEFAULT_PORT.into())
                .mutable_ready()
                .build(),
            text("key-file", "Key file", "File with the group's shared key; required off loopback").mutable_ready().build(),
            text("state-file", "State file", "File in which results are kept from one run to the next").mutable_ready().build(),
            glib::ParamSpecBoolean::builder("shared-clock")
                .nick("Shared clock")
                .blurb("The application gives every node's pipeline the same clock, such as PTP")
                .mutable_ready()
                .build(),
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
                .default_value(default.blink_level)
                .mutable_playing()
                .build(),
            glib::ParamSpecUInt64::builder("live-latency")
                .nick("Live latency")
                .blurb("Coordinator: how long after its timestamp live music is played, before corrections, in ns")
                .maximum(MAX_LIVE_LATENCY)
                .default_value(default.live_latency)
                .mutable_ready()
                .build(),
            text("info", "Info", "Text for the application at the other end").mutable_playing().build(),
            glib::ParamSpecBoolean::builder("calibrated").nick("Calibrated").blurb("Whether this device has a correction").read_only().build(),
            reading("correction", "Correction", "How much later than the timeline this device plays, in ns"),
            reading("uncertainty", "Uncertainty", "Standard deviation of the correction, in ns"),
            reading("start-time", "Start time", "When the music's running time zero is due by the provided clock, in ns (0 = unknown)"),
            reading("clock-offset", "Clock offset", "The coordinator's clock less the provided clock, in ns"),
            glib::ParamSpecBoxed::builder::<gst::Structure>("result")
                .nick("Result")
                .blurb("Coordinator: the whole group's corrections and distances")
                .read_only()
                .build(),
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
            "group-size" => self.group_size = checked(value),
            "align" => self.align = checked(value),
            "listener" => self.listener = text(),
            "distances" => self.distances = text(),
            "blink-level" => self.blink_level = checked(value),
            "live-latency" => self.live_latency = checked(value),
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
            "group-size" => self.group_size.into(),
            "align" => self.align.into(),
            "listener" => self.listener.to_value(),
            "distances" => self.distances.to_value(),
            "blink-level" => self.blink_level.into(),
            "live-latency" => self.live_latency.into(),
            "info" => self.info.to_value(),
            _ => return None,
        })
    }
}
