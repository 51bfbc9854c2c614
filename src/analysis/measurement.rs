//! What the analysis gives.

use crate::dsp::arrival::average::Sign;

/// A pulse, or the programme, in a channel other than the reference.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    /// Frames after the reference.
    pub drift: f64,
    pub confidence: f64,
    pub level: f32,
    pub inverted: bool,
    /// Whether the channel holds nothing else, as on a cable.
    pub is_only_path: bool,
    /// Which way up it is against the reference, if that is beyond doubt.
    pub sign: Option<Sign>,
}

/// Why a channel has no reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Blank {
    /// Nothing like the reference is there, or its first arrival is in doubt.
    NotFound,
    /// The reference has the sweep, but its first arrival is in doubt.
    ReferenceUnclear,
    /// It is there, but further away than half the window.
    OutsideWindow,
    /// The programme repeats itself, so several delays fit.
    Repeats,
    /// It cannot be told from another channel's sound that has leaked in.
    Crosstalk,
    /// The first sound that the microphone heard may be from another speaker.
    OtherSpeaker,
    /// A stereo codec has mixed it with another channel.
    Mixed,
    /// The channel is a copy of another one, noise and all.
    Copy,
    /// The pulse has another number than the reference's.
    Mispaired,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Measurement {
    /// The frame of the reference peak, or of the middle of a window of music.
    pub frame: u64,
    pub reference: usize,
    pub reference_level: f32,
    pub reference_sign: Option<Sign>,
    /// Whether the reference has a pulse and no room.
    pub dry: bool,
    /// Whether that pulse is our own sweep.
    pub is_sweep: bool,
    /// For each channel but the reference, in input order.
    pub readings: Vec<Result<Reading, Blank>>,
}

impl Measurement {
    /// The readings with the number of their channel.
    pub fn channels(&self) -> impl Iterator<Item = (usize, &Result<Reading, Blank>)> {
        others(self.reference).zip(&self.readings)
    }

    pub fn channels_mut(&mut self) -> impl Iterator<Item = (usize, &mut Result<Reading, Blank>)> {
        others(self.reference).zip(&mut self.readings)
    }
}

fn others(reference: usize) -> impl Iterator<Item = usize> {
    (0..).filter(move |&channel| channel != reference)
}

#[derive(Clone, Debug, PartialEq)]
pub enum Finding {
    Measurement(Measurement),
    /// A test pulse that lies in no measurement's window.
    Unpaired {
        frame: u64,
        channel: usize,
    },
}
