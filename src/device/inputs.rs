//! The devices of sound servers as GStreamer sees them, and an input by its name.

use alsa::Direction;
use anyhow::Result;
use gst::prelude::*;

use super::alsa::Definition;
use super::sim::room::Microphone;
use crate::system::pipeline::make;

pub struct Device {
    pub name: String,
    pub description: String,
    served: gst::Device,
}

/// The devices of PulseAudio and PipeWire. ALSA lists its own, more fully than GStreamer does.
pub fn served(direction: Direction) -> Vec<Device> {
    let class = if direction == Direction::Capture {
        "Audio/Source"
    } else {
        "Audio/Sink"
    };
    let mut found: Vec<Device> = Vec::new();
    let devices_of = |provider: &str| {
        let provider = gst::DeviceProviderFactory::by_name(provider)?;
        // PipeWire's gives criticals if it is asked while it is not running.
        provider.start().ok()?;
        let devices = provider.devices();
        provider.stop();
        Some(devices)
    };
    for provider in ["pulsedeviceprovider", "pipewiredeviceprovider"] {
        let devices = devices_of(provider).into_iter().flatten();
        for device in devices.filter(|device| device.has_classes(class)) {
            let own = device
                .has_property("internal-name")
                .then(|| device.property::<Option<String>>("internal-name"))
                .flatten();
            let Some(own) = own.or_else(|| device.properties()?.get("node.name").ok()) else {
                continue;
            };
            // PipeWire shows its devices through both.
            if found.iter().all(|known| known.name != own) {
                found.push(Device {
                    name: own,
                    description: device.display_name().into(),
                    served: device,
                });
            }
        }
    }
    found
}

/// The sound server's input that `name` stands for, if it is one.
fn served_input(name: &str) -> Option<Device> {
    let name = name.strip_prefix("pulse:").unwrap_or(name);
    let is_default = |device: &gst::Device| {
        device
            .properties()
            .is_some_and(|fields| fields.get("is-default") == Ok(true))
    };
    let fits = |device: &Device| {
        device.name == name
            || device.description == name
            || (name == "default" && is_default(&device.served))
    };
    served(Direction::Capture).into_iter().find(fits)
}

/// PulseAudio's own name for the input `name`, if it is one of its.
pub fn pulse_source(name: &str) -> Option<String> {
    let is_pulse = |device: &Device| device.served.has_property("internal-name");
    if name == "default" {
        return served(Direction::Capture)
            .iter()
            .any(is_pulse)
            .then(|| "@DEFAULT_SOURCE@".to_owned());
    }
    served_input(name)
        .filter(is_pulse)
        .map(|device| device.name)
}

/// How ALSA reaches the input `name`, which may be a sound server's.
pub fn alsa_name(name: &str) -> String {
    match served_input(name).filter(|_| name != "default") {
        Some(device) if Definition::exists("pipewire") => format!("pipewire:NODE={}", device.name),
        Some(device) => format!("pulse:{}", device.name),
        None => name.to_owned(),
    }
}

/// Refuses a node that PipeWire does not have, since its ALSA plugin would record the default input.
pub fn check_node(name: &str) -> std::io::Result<()> {
    #[cfg(feature = "pipewire")]
    if name.starts_with("pipewire:")
        && super::pipewire::Target::of(name).is_some_and(|target| target.lacks_input())
    {
        return Err(std::io::Error::other(format!(
            "PipeWire has no input '{name}'"
        )));
    }
    let _ = name;
    Ok(())
}

/// A source element for a name from the list, any other ALSA device, or a simulated microphone.
pub fn source(name: &str) -> Result<gst::Element> {
    if let Some(description) = name.strip_prefix("sim:") {
        return Ok(Microphone::described(description)?.into_source());
    }
    let source = match served_input(name).map(|device| device.served) {
        Some(device) => device.create_element(None)?,
        None => {
            check_node(name)?;
            let source = make("alsasrc")?;
            source.set_property("device", name);
            // They may be the date, and not running time.
            source.set_property("use-driver-timestamps", false);
            source
        }
    };
    if source.is::<gst_audio::AudioBaseSrc>() {
        // By default it skips or repeats audio to keep up with the pipeline's clock.
        source.set_property_from_str("slave-method", "none");
        source.set_property("provide-clock", false);
        source.set_property("buffer-time", 1_000_000i64);
    }
    Ok(source)
}
