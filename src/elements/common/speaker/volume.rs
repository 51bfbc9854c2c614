//! The speaker's volume and channel, and whether the mixer or the sink applies each.

use std::sync::Mutex;

use crate::elements::common::group_sound::{Applied, GroupSound};
use crate::group::messages::Orders;
use crate::group::sound::Channel;

#[derive(Clone, Copy, Default)]
struct State {
    own_channel: Channel,
    by_sink: Applied,
}

#[derive(Default)]
pub struct Volume {
    state: Mutex<State>,
    /// Held while the sink is told, so that an older setting cannot overtake a newer one.
    telling: Mutex<()>,
}

/// For one period of the output.
#[derive(Clone, Copy)]
pub struct Shaping {
    pub sound: GroupSound,
    pub by_mixer: Applied,
}

impl Shaping {
    /// What the first channel of the speaker will make of `frame`, once the sink has done its part.
    pub fn first_channel(&self, frame: &[f64]) -> f64 {
        let sample = match *frame {
            [left, right] if !self.by_mixer.channel => {
                left + self.sound.crossing[0] * (right - left)
            }
            _ => frame[0],
        };
        sample
            * if self.by_mixer.gain {
                1.0
            } else {
                self.sound.gain
            }
    }
}

impl Volume {
    pub fn own_channel(&self) -> Channel {
        self.state.lock().unwrap().own_channel
    }

    pub fn set_own_channel(&self, channel: Channel) {
        self.state.lock().unwrap().own_channel = channel;
    }

    pub fn shaping(&self, orders: Option<&Orders>) -> Shaping {
        let state = *self.state.lock().unwrap();
        let ordered = orders.and_then(|orders| orders.sound);
        let sound = ordered.unwrap_or_default();
        let channel = sound.channel.unwrap_or(state.own_channel);
        // Blinks are equally loud from all speakers, so the sink must then leave the volume alone.
        let has_blinks = orders.is_some_and(Orders::has_blinks);
        Shaping {
            sound: GroupSound {
                gain: sound.gain.into(),
                crossing: channel.crossing(),
            },
            by_mixer: Applied {
                gain: ordered.is_some() && (has_blinks || !state.by_sink.gain),
                channel: !state.by_sink.channel
                    && (ordered.is_some() || channel != Channel::Stereo),
            },
        }
    }

    pub fn tell_sink(&self, source: &gst::Pad, orders: impl FnOnce() -> Option<Orders>) {
        let _telling = self.telling.lock().unwrap();
        let by_sink = self.shaping(orders().as_ref()).sound.hand_over(source);
        self.state.lock().unwrap().by_sink = by_sink;
    }
}
