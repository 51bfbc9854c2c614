//! Finds in one second of a microphone's audio which moment of the output it has.

use super::tape::Tape;
use crate::calibration::capture::Capture;
use crate::calibration::plan::Kind;
use crate::dsp::arrival::average::best_fit;
use crate::dsp::arrival::transfer::Transfer;
use crate::dsp::fft::Planner;
use crate::dsp::programme::{self, Played};
use crate::timing::{GroupTime, Span};

/// Seconds. A sighting that noise may have moved by more is of no use.
const MAX_UNCERTAINTY: f64 = 20e-6;
/// How much better than any other a delay must fit. After a step, all the other speakers together
/// still fit at the old one.
const MARGIN: f32 = 1.15;
/// Seconds by which a microphone may seem to hear a sound before it is due.
const EARLY: f64 = 0.1;

pub struct Window<'a> {
    tape: &'a Tape,
    rate: u32,
    heard: Vec<f32>,
    pub take: u8,
    /// Its middle, in seconds by the microphone's frames, and by when that audio arrived.
    pub seconds: f64,
    pub arrived: GroupTime,
}

/// Where to look.
#[derive(Clone, Copy)]
pub struct Guess {
    /// When the sound in the middle of the window was due.
    pub played: GroupTime,
    /// The output's seconds for each of the microphone's, if that is known.
    pub speed: Option<f64>,
}

pub struct Sighting {
    rate: u32,
    pub take: u8,
    /// As of the window.
    pub seconds: f64,
    pub played: GroupTime,
    /// Seconds.
    pub uncertainty: f64,
    /// Seconds from then until the sound had arrived from the microphone. Good to a few milliseconds.
    pub lag: f64,
    /// Against the shape that it was sought by.
    pub gain: f64,
    /// With the speaker's own sound at zero.
    pub transfer: Transfer,
}

impl Sighting {
    /// Whether the loudest sound that it has is within so many `seconds` of where it was placed.
    pub fn is_of_loudest(&self, seconds: f64, planner: &mut Planner) -> bool {
        let loudest = self.transfer.paths(planner).strongest();
        loudest.is_some_and(|top| (top.position as f64).abs() < seconds * f64::from(self.rate))
    }
}

impl<'a> Window<'a> {
    /// `None` if there is too little audio, or nothing was played that it could have.
    pub fn newest(capture: &Capture, tape: &'a Tape) -> Option<Self> {
        let rate = capture.rate;
        let length = i64::from(rate) + 2 * Played::margin(rate) as i64;
        let seconds = (capture.frames as f64 - length as f64 / 2.0) / f64::from(rate);
        let arrived = capture.origin()? + Span::from_seconds(seconds);
        if !tape.has_sound_since(arrived - Kind::Survey.reach()) {
            return None;
        }
        Some(Self {
            tape,
            rate,
            heard: capture.read(capture.frames - length..capture.frames)?,
            take: capture.take,
            seconds,
            arrived,
        })
    }

    /// Looks through all the latencies that a speaker can have. `None` if the music fits at several.
    pub fn locate(&self, planner: &mut Planner) -> Option<GroupTime> {
        let rate = f64::from(self.rate);
        let piece = &self.heard[self.heard.len() / 4..self.heard.len() * 3 / 4];
        let reach = (Kind::Survey.reach().seconds() + EARLY) / 2.0;
        let middle = self.arrived - Span::from_seconds(reach - EARLY);
        let length = piece.len() + (2.0 * reach * rate) as usize;
        let all = self.tape.read(middle, rate.recip(), length);
        let start = programme::find(piece, &all, self.rate, planner)?;
        Some(middle + Span::from_seconds(start as f64 / rate - reach))
    }

    /// The sound within some tens of milliseconds of `guess` that is like `shape`, or without one the
    /// strongest. `None` if there is none, or several.
    pub fn sight(
        &self,
        guess: Guess,
        shape: Option<&Transfer>,
        planner: &mut Planner,
    ) -> Option<Sighting> {
        let rate = f64::from(self.rate);
        let step = guess.speed.unwrap_or(1.0) / rate;
        let played = self.tape.read(guess.played, step, self.heard.len());
        let played = Played::new(&played, self.rate, planner);
        let mut transfer =
            programme::transfer(&played, &self.heard, guess.speed.is_none(), planner);
        transfer.fade_bass();
        let fit = match shape {
            Some(shape) => best_fit(&transfer, shape, MARGIN, planner)?,
            None => {
                let top = transfer.paths(planner).strongest()?;
                let mut own_shape = transfer.clone();
                own_shape.advance(top.position as f64, 1.0);
                best_fit(&transfer, &own_shape, MARGIN, planner)?
            }
        };
        let uncertainty = fit.uncertainty / rate;
        transfer.advance(fit.lobe.position, 1.0);
        let played = guess.played - Span::from_seconds(fit.lobe.position * step);
        (uncertainty < MAX_UNCERTAINTY && fit.gain > 0.0).then_some(Sighting {
            rate: self.rate,
            take: self.take,
            seconds: self.seconds,
            played,
            uncertainty,
            lag: (self.arrived - played).seconds(),
            gain: fit.gain,
            transfer,
        })
    }
}
