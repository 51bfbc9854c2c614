//! How loud a speaker plays, and which side of the music.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub enum Channel {
    Left,
    Right,
    Mono,
    // A channel of a later release is taken for this one.
    #[default]
    #[serde(other)]
    Stereo,
}

impl Channel {
    /// Unlike the protocol, this knows no unknown ones.
    pub fn named(name: &str) -> Option<Self> {
        let all = [Self::Stereo, Self::Left, Self::Right, Self::Mono];
        all.into_iter()
            .find(|own| own.name().eq_ignore_ascii_case(name.trim()))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Stereo => "stereo",
            Self::Left => "left",
            Self::Right => "right",
            Self::Mono => "mono",
        }
    }

    /// For the left output and the right one, the share that comes from the other side.
    pub fn crossing(self) -> [f64; 2] {
        match self {
            Self::Stereo => [0.0, 0.0],
            Self::Left => [0.0, 1.0],
            Self::Right => [1.0, 0.0],
            Self::Mono => [0.5, 0.5],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sound {
    /// From 0 to 1.
    pub gain: f32,
    /// Without one, the speaker's own setting holds.
    pub channel: Option<Channel>,
}

impl Default for Sound {
    fn default() -> Self {
        Self {
            gain: 1.0,
            channel: None,
        }
    }
}
