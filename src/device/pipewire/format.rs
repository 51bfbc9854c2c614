//! Describes audio to PipeWire.

use std::io;

use gst_audio::AudioChannelPosition as Position;
use pipewire::spa::param::audio::{AudioFormat, AudioInfoRaw};
use pipewire::spa::pod::serialize::PodSerializer;
use pipewire::spa::{pod, sys};

use crate::playout::device::usual_positions;

/// Interleaved floats.
pub fn parameter(rate: u32, channels: usize) -> io::Result<Vec<u8>> {
    let mut info = AudioInfoRaw::new();
    info.set_format(if cfg!(target_endian = "little") {
        AudioFormat::F32LE
    } else {
        AudioFormat::F32BE
    });
    info.set_rate(rate);
    info.set_channels(channels as u32);
    let positions = usual_positions(channels);
    info.set_position(std::array::from_fn(|channel| {
        match positions.get(channel) {
            Some(_) if positions.len() == 1 => sys::SPA_AUDIO_CHANNEL_MONO,
            Some(Position::FrontLeft) => sys::SPA_AUDIO_CHANNEL_FL,
            Some(Position::FrontRight) => sys::SPA_AUDIO_CHANNEL_FR,
            Some(Position::FrontCenter) => sys::SPA_AUDIO_CHANNEL_FC,
            Some(Position::Lfe1) => sys::SPA_AUDIO_CHANNEL_LFE,
            Some(Position::RearLeft) => sys::SPA_AUDIO_CHANNEL_RL,
            Some(Position::RearRight) => sys::SPA_AUDIO_CHANNEL_RR,
            Some(Position::RearCenter) => sys::SPA_AUDIO_CHANNEL_RC,
            Some(Position::SideLeft) => sys::SPA_AUDIO_CHANNEL_SL,
            Some(Position::SideRight) => sys::SPA_AUDIO_CHANNEL_SR,
            _ => sys::SPA_AUDIO_CHANNEL_UNKNOWN,
        }
    }));
    let object = pod::Value::Object(pod::Object {
        type_: sys::SPA_TYPE_OBJECT_Format,
        id: sys::SPA_PARAM_EnumFormat,
        properties: info.into(),
    });
    let (bytes, _) = PodSerializer::serialize(io::Cursor::new(Vec::new()), &object)
        .map_err(|_| io::Error::other("PipeWire cannot describe the format"))?;
    Ok(bytes.into_inner())
}
