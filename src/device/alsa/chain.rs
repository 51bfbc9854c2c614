//! What lies between an open ALSA device and its card, and the delay of that which ALSA leaves out.

use std::path::Path;
use std::time::Duration;

use alsa::pcm::PCM;

use crate::device::waking::names_slow_link;
use crate::timing::Span;

/// How the plugins of sound servers describe themselves.
const SERVERS: [&str; 2] = ["PulseAudio", "PipeWire"];
/// A sound server's plugin and a resampler each hide up to about this much.
const CONVERTING: Span = Span::from_millis(1);
/// What a USB driver holds, which is the most of any.
const UNKNOWN_DRIVER: Span = Span::from_millis(20);
/// The driver is looked at so often and so far apart, which covers several of its transfers.
const LOOKS: usize = 40;
const BETWEEN_LOOKS: Duration = Duration::from_micros(700);

/// Best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Chain {
    Card,
    /// dmix or dshare.
    Shared,
    /// A plugin of its own kind, such as Bluetooth's.
    Other,
    /// A sound server's plugin, or a resampler that cannot be turned off.
    Converting,
}

/// ALSA's own account of the plugins and the card behind a device.
fn describe(pcm: &PCM) -> String {
    let dump = || {
        let mut output = alsa::Output::buffer_open().ok()?;
        pcm.dump(&mut output).ok()?;
        Some(output.to_string())
    };
    dump().unwrap_or_default()
}

/// Whether the device that was opened as `name` may stay mute for a while after that.
pub fn wakes_slowly(pcm: &PCM, name: &str) -> bool {
    let description = describe(pcm);
    let output = pcm
        .info()
        .ok()
        .and_then(|info| Some(info.get_name().ok()?.to_owned()));
    // A sound server's default output may be anything.
    let is_unknown =
        SERVERS.iter().any(|server| description.contains(server)) && !name.contains(':');
    is_unknown
        || [name, &description, &output.unwrap_or_default()]
            .into_iter()
            .any(names_slow_link)
}

impl Chain {
    pub fn of(pcm: &PCM) -> Self {
        let description = describe(pcm);
        let has = |parts: &[&str]| parts.iter().any(|part| description.contains(part));
        if has(&SERVERS) || has(&["Rate conversion PCM"]) {
            Self::Converting
        } else if has(&["Direct Stream Mixing PCM", "Direct Share PCM"]) {
            Self::Shared
        } else if has(&["Hardware PCM"]) {
            Self::Card
        } else {
            Self::Other
        }
    }

    /// Frames to add to the reported delay, and how far the sum may still be off.
    pub fn unreported(self, pcm: &PCM) -> (i64, Span) {
        match self {
            Self::Card | Self::Other => (0, Span::ZERO),
            Self::Converting => (0, CONVERTING),
            Self::Shared => {
                driver_delay(pcm).map_or((0, UNKNOWN_DRIVER), |frames| (frames, Span::ZERO))
            }
        }
    }
}

/// What the driver under dmix holds beyond its pointer. The kernel tells that in `/proc`.
///
/// It is highest just as the pointer moves, which is the moment that a position stands for.
fn driver_delay(pcm: &PCM) -> Option<i64> {
    let info = pcm.info().ok()?;
    let [device, subdevice] = [info.get_device(), info.get_subdevice()];
    let card = info.get_card();
    let folder = format!("/proc/asound/card{card}/pcm{device}p/sub{subdevice}");
    let read = |file: &str| std::fs::read_to_string(Path::new(&folder).join(file)).ok();
    let parameters = read("hw_params")?;
    let look = |_| {
        std::thread::sleep(BETWEEN_LOOKS);
        beyond_pointer(&parameters, &read("status")?)
    };
    (0..LOOKS).filter_map(look).max()
}

fn beyond_pointer(parameters: &str, status: &str) -> Option<i64> {
    let number = |text: &str, name: &str| {
        let mut fields = text.lines().filter_map(|line| line.split_once(':'));
        let (_, value) = fields.find(|(own, _)| own.trim() == name)?;
        value.trim().parse::<i64>().ok()
    };
    let buffer = number(parameters, "buffer_size")?;
    let beyond = number(status, "delay")?.checked_add(number(status, "avail")?)? - buffer;
    (status.contains("RUNNING") && (0..buffer * 4).contains(&beyond)).then_some(beyond)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_drivers_delay_is_read_although_dmix_lets_the_card_run_free() {
        let parameters = "rate: 48000 (48000/1)\nperiod_size: 1024\nbuffer_size: 16384\n";
        let status =
            "state: RUNNING\ndelay       : -95712\navail       : 112384\navail_max   : 0\n";
        assert_eq!(beyond_pointer(parameters, status), Some(288));
        assert_eq!(beyond_pointer(parameters, "closed\n"), None);
    }
}
