//! Tells the user what is wrong with a channel, once for each cause.

use std::collections::{BTreeMap, BTreeSet};

use crate::analysis::measurement::{Blank, Measurement};

/// A warning about one channel.
pub struct Notice {
    pub channel: usize,
    pub text: String,
}

/// The name of `blank` in messages.
pub fn reason(blank: Blank) -> &'static str {
    match blank {
        Blank::NotFound => "not-found",
        Blank::ReferenceUnclear => "reference-unclear",
        Blank::OutsideWindow => "outside-window",
        Blank::Repeats => "repeats",
        Blank::Crosstalk => "crosstalk",
        Blank::OtherSpeaker => "other-speaker",
        Blank::Mixed => "mixed",
        Blank::Copy => "copy",
        Blank::Mispaired => "mispaired",
    }
}

fn advice(blank: Blank, is_music: bool) -> &'static str {
    match blank {
        Blank::NotFound if is_music => {
            "it is silent, seconds away or too noisy, or the music is too even or faint; take the \
             reference by cable, and try a longer window-size"
        }
        Blank::NotFound => {
            "it is silent, beyond the window, or unlike the reference; check the wiring, and with \
             microphones play the sweep"
        }
        Blank::ReferenceUnclear => {
            "echoes, noise or a lossy codec hide where the sweep starts in the reference; turn it \
             up, move that microphone closer, or record for longer"
        }
        Blank::OutsideWindow => "it is more than half of window-size away; raise that",
        Blank::Repeats => {
            "the music repeats itself so exactly that several delays fit; play something else"
        }
        Blank::Crosstalk => {
            "its sound may have leaked in from another channel; check the wiring, and record \
             without a lossy codec"
        }
        Blank::OtherSpeaker => {
            "a microphone may hear another speaker before its own; move each closer to its own, or \
             measure by cable"
        }
        Blank::Mixed => {
            "it is mixed with another channel, as stereo codecs do; record to WAV or FLAC"
        }
        Blank::Copy => {
            "it is a copy of another channel, noise and all, as when one microphone is saved as \
             stereo; record each device through an input of its own"
        }
        Blank::Mispaired => {
            "its pulses have other numbers than the reference's, so it is whole intervals early or \
             late; play the signal with a longer interval, and raise window-size to match"
        }
    }
}

#[derive(Default)]
pub struct Notices {
    /// The channels and causes that the user has heard of. `None` stands for unpaired pulses.
    told: BTreeSet<(usize, Option<Blank>)>,
    /// Channels that have had an unpaired pulse.
    unpaired: BTreeSet<usize>,
    /// Channels that have had a value.
    measured: BTreeSet<usize>,
    /// How often each of the others was empty for each cause.
    blanks: BTreeMap<usize, BTreeMap<Blank, u64>>,
}

impl Notices {
    /// The warnings that cannot wait: those that say that the recording misleads.
    pub fn of_row(&mut self, measurement: &Measurement) -> Vec<Notice> {
        let mut notices = Vec::new();
        for (channel, reading) in measurement.channels() {
            let Err(blank) = *reading else {
                self.measured.insert(channel);
                continue;
            };
            *(self.blanks.entry(channel).or_default().entry(blank)).or_default() += 1;
            let misleads = matches!(blank, Blank::Copy | Blank::Mispaired | Blank::Mixed);
            if misleads && self.told.insert((channel, Some(blank))) {
                let text = format!("Channel {channel} is left empty: {}", advice(blank, false));
                notices.push(Notice { channel, text });
            }
        }
        notices
    }

    pub fn of_unpaired(&mut self, channel: usize) -> Option<Notice> {
        // The first may have been the pulse whose shape was learnt.
        let is_first = self.unpaired.insert(channel);
        (!is_first && self.told.insert((channel, None))).then(|| Notice {
            channel,
            text: format!(
                "Channel {channel} has pulses with no reference pulse near them: the reference \
                 missed those, or the channel was more than half of window-size away"
            ),
        })
    }

    /// A warning for each channel that never had a value, with its most common cause.
    pub fn at_end(&mut self, is_music: bool) -> Vec<Notice> {
        let notice = |(channel, blanks): (usize, BTreeMap<Blank, u64>)| {
            let (blank, _) = blanks.into_iter().max_by_key(|(_, count)| *count)?;
            let is_news =
                !self.measured.contains(&channel) && self.told.insert((channel, Some(blank)));
            is_news.then(|| Notice {
                channel,
                text: format!(
                    "Channel {channel} has no values: {}",
                    advice(blank, is_music)
                ),
            })
        };
        std::mem::take(&mut self.blanks)
            .into_iter()
            .filter_map(notice)
            .collect()
    }
}
