//! Caps from what a device can do, and which of its channels gets which of a stream's.

use gst::prelude::*;
use gst_audio::AudioChannelPosition as Position;

use crate::elements::common::audio;
use crate::elements::common::input::Route;
use crate::playout::device::{Capabilities, MAX_CHANNELS, Setup, usual_positions};

/// What the device takes as it is, and then what the sink can make fit: any format and rate, and
/// fewer channels.
pub fn from_capabilities(device: &Capabilities) -> gst::Caps {
    let most = device.channels.iter().max().copied().unwrap_or(0);
    let mut caps = exactly(device);
    caps.merge(exactly(&Capabilities {
        channels: (1..=most.min(MAX_CHANNELS)).collect(),
        ..Capabilities::any()
    }));
    caps
}

fn exactly(device: &Capabilities) -> gst::Caps {
    let rates = gst::List::from_values(device.rates.iter().map(|rates| {
        let low = *rates.start() as i32;
        let high = *rates.end() as i32;
        if low < high {
            gst::IntRange::new(low, high).to_send_value()
        } else {
            low.to_send_value()
        }
    }));
    let mut counts = device.channels.clone();
    counts.retain(|&count| count <= MAX_CHANNELS);
    counts.sort_by_key(|&count| count != 2);
    let mut caps = gst::Caps::new_empty();
    for count in counts {
        let builder = || {
            gst_audio::AudioCapsBuilder::new_interleaved()
                .format_list(device.formats.iter().copied())
                .channels(count as i32)
                .field("rate", rates.clone())
        };
        if count <= 2 {
            caps.merge(builder().build());
            continue;
        }
        // Without positions, channels go to the device in the order in which they come.
        let mask = usual_positions(count)
            .iter()
            .map(|position| position.to_mask())
            .sum();
        caps.merge(builder().channel_mask(mask).build());
        caps.merge(builder().channel_mask(0).build());
    }
    caps.intersect_with_mode(&audio::playback_caps(), gst::CapsIntersectMode::First)
}

/// Where the stream's channels go. The device's channels beyond the route stay silent.
pub fn route(stream: &gst_audio::AudioInfo, device: &Setup) -> Route {
    let count = stream.channels() as usize;
    let channels = device.format.channels.min(MAX_CHANNELS);
    if count == 1 {
        return vec![Some(0); channels.min(2)];
    }
    let by_position = |speakers: &[Position]| -> Option<Route> {
        let mut route = vec![None; channels];
        let mut unplaced = Vec::new();
        for (own, position) in stream.positions()?.iter().enumerate() {
            match speakers
                .iter()
                .take(channels)
                .position(|speaker| speaker == position)
            {
                Some(slot) => route[slot] = Some(own),
                None => unplaced.push(own),
            }
        }
        if unplaced.len() == count {
            return None;
        }
        // What has no speaker of its name goes to those that are left, in order.
        let free = route.iter_mut().filter(|slot| slot.is_none());
        free.zip(unplaced).for_each(|(slot, own)| *slot = Some(own));
        route.truncate(route.iter().rposition(Option::is_some)? + 1);
        Some(route)
    };
    let named = device.positions.as_deref().and_then(by_position);
    named
        .or_else(|| by_position(&usual_positions(channels)))
        .unwrap_or_else(|| (0..count.min(channels)).map(Some).collect())
}

#[cfg(test)]
mod tests {
    use super::Position::{FrontCenter, FrontLeft, FrontRight, Invalid, Lfe1, RearLeft, RearRight};
    use super::*;
    use crate::playout::device::Format;

    #[test]
    fn a_map_with_an_unknown_entry_still_places_the_others() {
        gst::init().unwrap();
        let positions = [
            FrontLeft,
            FrontRight,
            FrontCenter,
            Lfe1,
            RearLeft,
            RearRight,
        ];
        let stream = gst_audio::AudioInfo::builder(gst_audio::AUDIO_FORMAT_F32, 48_000, 6);
        let format = Format {
            sample: gst_audio::AUDIO_FORMAT_F32,
            rate: 48_000,
            channels: 8,
            period: 480,
            buffer: 3840,
        };
        let hdmi = [
            FrontLeft,
            FrontRight,
            Lfe1,
            FrontCenter,
            Invalid,
            RearLeft,
            RearRight,
            Invalid,
        ];
        let device = Setup {
            positions: Some(hdmi.into()),
            ..Setup::plain(format, "alsa")
        };
        assert_eq!(
            route(&stream.positions(&positions).build().unwrap(), &device),
            [Some(0), Some(1), Some(3), Some(2), None, Some(4), Some(5)]
        );
    }
}
