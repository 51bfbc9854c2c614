//! The inputs and outputs of this machine, and finding an input by its name in that list.

use alsa::Direction;
use anyhow::Result;
use gst::prelude::*;

use super::sim::room::Microphone;
use crate::system::pipeline::make;

pub struct Device {
    pub name: String,
    pub description: String,
    /// For a sound server's.
    served: Option<gst::Device>,
}

/// The devices of PulseAudio and PipeWire. ALSA lists its own, more fully than GStreamer does.
fn served(direction: Direction) -> Vec<Device> {
    let class = if direction == Direction::Capture {
        "Audio/Source"
    } else {
        "Audio/Sink"
    };
    let mut found: Vec<Device> = Vec::new();
    for (provider, alsa_plugin) in [
        ("pulsedeviceprovider", "pulse"),
        ("pipewiredeviceprovider", "pipewire"),
    ] {
        let devices =
            gst::DeviceProviderFactory::by_name(provider).map(|provider| provider.devices());
        for device in devices
            .into_iter()
            .flatten()
            .filter(|device| device.has_classes(class))
        {
            let own = device
                .has_property("internal-name")
                .then(|| device.property::<Option<String>>("internal-name"))
                .flatten();
            let Some(own) = own.or_else(|| device.properties()?.get("node.name").ok()) else {
                continue;
            };
            // PipeWire shows its devices through both.
            if !found.iter().any(|known| known.name.ends_with(&own)) {
                // The sink plays through ALSA, which reaches a server's output by this name.
                let name = if direction == Direction::Capture {
                    own
                } else {
                    format!("{alsa_plugin}:{own}")
                };
                found.push(Device {
                    name,
                    description: device.display_name().into(),
                    served: Some(device),
                });
            }
        }
    }
    found
}

fn of_alsa(direction: Direction) -> impl Iterator<Item = Device> {
    let hints = alsa::device_name::HintIter::new_str(None, "pcm")
        .into_iter()
        .flatten();
    hints
        .filter(move |hint| hint.direction.is_none_or(|own| own == direction))
        .filter_map(|hint| {
            Some(Device {
                name: hint.name?,
                description: hint.desc.unwrap_or_default().replace('\n', ", "),
                served: None,
            })
        })
}

pub fn all(direction: Direction) -> Vec<Device> {
    let mut devices = served(direction);
    devices.extend(of_alsa(direction));
    devices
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
            || (name == "default" && device.served.as_ref().is_some_and(is_default))
    };
    served(Direction::Capture).into_iter().find(fits)
}

/// PulseAudio's own name for the input `name`, if it is one of its.
pub fn pulse_source(name: &str) -> Option<String> {
    let is_pulse = |device: &Device| {
        device
            .served
            .as_ref()
            .is_some_and(|device| device.has_property("internal-name"))
    };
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

/// A source element for a name from the list, any other ALSA device, or a simulated microphone.
pub fn source(name: &str) -> Result<gst::Element> {
    if let Some(description) = name.strip_prefix("sim:") {
        return Ok(Microphone::described(description)?.into_source());
    }
    let source = match served_input(name).and_then(|device| device.served) {
        Some(device) => device.create_element(None)?,
        None => {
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
