//! Caps from what a device can do, and which of its channels gets which of a stream's.

use gst::prelude::*;
use gst_audio::AudioChannelPosition as Position;

use crate::elements::common::audio;
use crate::playout::device::{Capabilities, Setup};

/// The speakers of an ALSA device that does not name them.
fn alsa_positions(channels: usize) -> Vec<Position> {
    use Position::*;
    match channels {
        3 => vec![FrontLeft, FrontRight, Lfe1],
        7 => vec![
            FrontLeft,
            FrontRight,
            RearLeft,
            RearRight,
            FrontCenter,
            Lfe1,
            RearCenter,
        ],
        _ => [
            FrontLeft,
            FrontRight,
            RearLeft,
            RearRight,
            FrontCenter,
            Lfe1,
            SideLeft,
            SideRight,
        ][..channels]
            .to_vec(),
    }
}

pub fn from_capabilities(device: &Capabilities) -> gst::Caps {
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
        let mask = alsa_positions(count)
            .iter()
            .map(|position| position.to_mask())
            .sum();
        caps.merge(builder().channel_mask(mask).build());
        caps.merge(builder().channel_mask(0).build());
    }
    caps.intersect_with_mode(&audio::playback_caps(), gst::CapsIntersectMode::First)
}

/// For each channel of the device, the stream's channel that it plays.
pub fn route(stream: &gst_audio::AudioInfo, device: &Setup) -> Option<Vec<usize>> {
    let channels = device.format.channels;
    if stream.channels() == 1 && channels <= 2 {
        return Some(vec![0; channels]);
    }
    if stream.channels() as usize != channels {
        return None;
    }
    let by_position = |speakers: &[Position]| -> Option<Vec<usize>> {
        let positions = stream.positions().filter(|_| speakers.len() == channels)?;
        speakers
            .iter()
            .map(|speaker| positions.iter().position(|own| own == speaker))
            .collect()
    };
    let named = device.positions.as_deref().and_then(by_position);
    Some(
        named
            .or_else(|| by_position(&alsa_positions(channels)))
            .unwrap_or_else(|| (0..channels).collect()),
    )
}
