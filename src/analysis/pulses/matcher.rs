//! `detection=correlation`: looks for the reference channel's pulse in every channel.

use super::pulse::Pulse;
use super::shape::{Found, Shape};
use crate::analysis::crosstalk::{Arrivals, Crosstalk};
use crate::analysis::diagnosis::Rejection;
use crate::analysis::measurement::{Blank, Measurement, Reading};
use crate::analysis::window::Window;
use crate::dsp::arrival::Arrival;
use crate::dsp::arrival::average::Sign;
use crate::dsp::fft::Planner;

/// A window's measurement, and what the matcher learns if it is accepted.
pub struct Match {
    pub measurement: Measurement,
    shape: Shape,
    /// Each channel's [`Found::quiet_below`], if all are plain cables.
    quiet_below: Option<Vec<f32>>,
    all: Arrivals,
    firsts: Vec<Result<Arrival, Blank>>,
}

/// Tells test pulses from other sounds by what came before.
#[derive(Default)]
pub struct Matcher {
    planner: Planner,
    /// The last test pulse.
    known: Option<Shape>,
    /// Frames between the last two.
    interval: Option<u64>,
    /// The last other sound since then. If it comes again, it is the new test pulse.
    stranger: Option<Shape>,
    crosstalk: Crosstalk,
    /// That of the last test pulse.
    pub quiet_below: Option<Vec<f32>>,
}

impl Matcher {
    /// Forgets when the pulses came, but not what they look like.
    pub fn restart(&mut self) {
        self.interval = None;
    }

    pub fn forget(&mut self) {
        *self = Self::default();
    }

    /// The length in frames of the last test pulse.
    pub fn length(&self) -> u64 {
        (self.known.as_ref()).map_or(0, |known| known.length() as u64)
    }

    /// Frames on each side of a sound that are read to find that pulse in it.
    pub fn reach(&self) -> u64 {
        self.known.as_ref().map_or(0, Shape::reach)
    }

    fn since_known(&self, pulse: &Pulse) -> Option<u64> {
        pulse.peak.checked_sub(self.known.as_ref()?.pulse.peak)
    }

    /// Whether `pulse` comes when the next test pulse is due.
    pub fn is_on_beat(&self, pulse: &Pulse) -> bool {
        (self.interval.zip(self.since_known(pulse)))
            .is_some_and(|(interval, since)| since.abs_diff(interval) < interval / 50)
    }

    /// Measures `window`, unless the pulse is an echo, crosstalk or damaged.
    pub fn compare(
        &mut self,
        window: &Window,
        pulse: Pulse,
        dry: bool,
    ) -> Result<Match, Rejection> {
        let layout = window.layout;
        let reference = layout.reference;
        let mut shape = Shape::new(pulse, dry, layout, &mut self.planner);
        if shape.is_in_music(window) {
            return Err(Rejection::NotAPulse);
        }
        let found: Vec<Found> = (0..window.history.channels())
            .map(|channel| shape.find(window, channel, &mut self.planner))
            .collect();
        let all = Arrivals {
            channels: found.iter().map(|found| found.arrivals.clone()).collect(),
            scale: shape.pulse.level.into(),
            period: shape.period(),
            rate: layout.rate,
        };
        let firsts: Vec<_> = (0..all.channels.len())
            .map(|channel| self.crosstalk.first_of_its_own(&all, channel))
            .collect();
        // Measuring the reference like any other channel cancels what cutting it out has changed.
        let own = match firsts[reference] {
            Ok(own) if (own.position - shape.pulse.start as f64).abs() < all.period / 4.0 => own,
            other => {
                self.crosstalk.learn(&all, reference, None);
                return Err(match other {
                    Err(Blank::Crosstalk) => Rejection::Crosstalk,
                    _ => Rejection::Unclear,
                });
            }
        };

        let read = |channel: usize| {
            let arrival = firsts[channel]?;
            if !shape.vouches(&found[reference], &found[channel], &arrival) {
                return Err(Blank::NotFound);
            }
            if hear_each_other(&found[channel], &arrival, &found[reference])
                || hear_each_other(&found[reference], &own, &found[channel])
            {
                return Err(Blank::OtherSpeaker);
            }
            let level = window.level(channel, arrival.position, shape.length());
            Ok(Reading {
                is_only_path: found[channel].is_dry(),
                sign: (arrival.sign_is_clear).then(|| Sign::new(arrival.gain > 0.0)),
                ..window.reading(&arrival, arrival.position - own.position, level)?
            })
        };
        Ok(Match {
            measurement: Measurement {
                frame: shape.pulse.peak,
                reference,
                reference_level: shape.pulse.level,
                reference_sign: Some(Sign::new(shape.pulse.rises)),
                dry: dry && found[reference].is_dry(),
                is_sweep: false,
                readings: window.others().map(read).collect(),
            },
            quiet_below: (found.iter())
                .map(|found| found.quiet_below.filter(|_| found.is_dry()))
                .collect(),
            shape,
            all,
            firsts,
        })
    }

    /// The measurement, if its reference pulse is a test pulse and not a knock or a click.
    pub fn accept(&mut self, window: &Window, found: Match) -> Result<Measurement, Rejection> {
        let Match {
            measurement,
            shape,
            all,
            firsts,
            quiet_below,
        } = found;
        let on_beat = self.is_on_beat(&shape.pulse);
        let heard_elsewhere = measurement.readings.iter().any(Result::is_ok);
        let mut repeats = |earlier: &mut Option<Shape>| {
            (earlier.as_mut()).is_some_and(|e| e.resembles(&shape, window, &mut self.planner))
        };
        let is_test_pulse = on_beat
            || repeats(&mut self.known)
            || repeats(&mut self.stranger)
            || (self.known.is_none()
                && shape.dry
                && (heard_elsewhere || shape.is_only_sound(window)));
        if !is_test_pulse {
            self.stranger = Some(shape);
            return Err(Rejection::Unclear);
        }
        for (channel, first) in firsts.iter().enumerate() {
            self.crosstalk.learn(&all, channel, first.as_ref().ok());
        }
        self.quiet_below = quiet_below;
        self.interval = self.since_known(&shape.pulse);
        self.known = Some(shape);
        self.stranger = None;
        Ok(measurement)
    }
}

/// Whether `first` may be the other channel's speaker: a far louder pulse follows it, and the
/// other channel has a second pulse too.
fn hear_each_other(found: &Found, first: &Arrival, other: &Found) -> bool {
    const LOUDER: f64 = 2.2;
    let is_louder = |later: &Arrival| later.gain.abs() > LOUDER * first.gain.abs();
    other.arrivals.len() > 1 && found.arrivals.iter().any(is_louder)
}
