//! How a device is doing, in numbers and in a sentence.

use serde::{Deserialize, Serialize};

use crate::calibration::listening::Doubt;
use crate::group::messages::{Entry, OutputTrouble};
use crate::timing::Span;

/// With less time to spare, the next hiccup of the network is heard.
const LEAST_MARGIN: Span = Span::from_millis(20);
/// Beyond this, two speakers in one room sound hollow.
const AUDIBLE: Span = Span::from_millis(1);

/// As `status --json` and the page get it. What is not known is null.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Health {
    pub id: String,
    pub has_speaker: bool,
    pub has_microphone: bool,
    pub correction_ms: Option<f64>,
    pub correction_uncertainty_us: Option<f64>,
    pub timing_error_us: Option<f64>,
    pub clock_uncertainty_us: f64,
    pub card_ppm: Option<f32>,
    pub round_trip_ms: f64,
    /// Of the packets of about the last minute.
    pub resent_percent: Option<f64>,
    pub lost_percent: Option<f64>,
    pub margin_ms: Option<f64>,
    pub is_following: bool,
    pub trouble: Option<String>,
}

pub fn millis(span: Span) -> f64 {
    span.nanos() as f64 / 1e6
}

fn micros(span: Span) -> f64 {
    span.nanos() as f64 / 1e3
}

fn of_output(trouble: OutputTrouble) -> &'static str {
    match trouble {
        OutputTrouble::Missing => {
            "Its sound card is unplugged or in use, so it is silent. It plays again when the card is back."
        }
        OutputTrouble::Untimed => {
            "Its sound card reports no steady position, so it is silent or stutters. Run 'audiosync check' there, or choose another --device."
        }
        OutputTrouble::Underruns => {
            "Its sound card keeps running out of audio, so it stutters. Its machine may be overloaded; if not, run 'audiosync check' there."
        }
    }
}

/// The worst that is wrong, and what to do about it.
fn trouble(entry: &Entry) -> Option<String> {
    let reception = entry.reception;
    let error = entry.sink.map_or(Span::ZERO, |own| own.timing_error.abs());
    let sentence = if let Some(trouble) = entry.output_trouble {
        of_output(trouble).to_owned()
    } else if reception.is_some_and(|own| own.lost > 0 || own.margin < Span::ZERO) {
        "Some music did not reach it in time in the last minute. Improve its network, or raise the server's --latency.".to_owned()
    } else if let Some(Doubt::Own(by)) = entry.doubt {
        format!("Its latency seems to have changed by {by:.0}. Calibrate to put that right.")
    } else if let Some(Doubt::Other(by)) = entry.doubt {
        format!(
            "It hears that a speaker nearby has slipped by {:.1}. Calibrate to put that right.",
            by.abs()
        )
    } else if error > AUDIBLE {
        format!("It plays {error:.1} off its time. Its machine may be overloaded.")
    } else if entry.clock_uncertainty > AUDIBLE {
        "Its network is too restless to keep exact time. A cable or a nearer access point would help.".to_owned()
    } else if reception.is_some_and(|own| own.margin < LEAST_MARGIN) {
        "The music reaches it only just in time. Raise the server's --latency.".to_owned()
    } else if entry.lacks_volume {
        "It runs an older release, so its volume, mute and channel have no effect. Upgrade it."
            .to_owned()
    } else {
        format!(
            "The last calibration could not place it: {}.",
            entry.problem.as_ref()?
        )
    };
    Some(sentence)
}

impl Health {
    pub fn of(entry: &Entry) -> Self {
        let percent = |count: u32, of: u32| 100.0 * f64::from(count) / f64::from(of.max(1));
        let uncertainty = entry.correction.map(|own| own.uncertainty);
        Self {
            id: entry.name.clone(),
            has_speaker: entry.speaker,
            has_microphone: entry.microphone,
            correction_ms: entry.correction.map(|own| millis(own.delay)),
            correction_uncertainty_us: uncertainty.filter(|&own| own > Span::ZERO).map(micros),
            timing_error_us: entry.sink.map(|own| micros(own.timing_error)),
            clock_uncertainty_us: micros(entry.clock_uncertainty),
            card_ppm: entry.sink.map(|own| own.ppm),
            round_trip_ms: millis(entry.round_trip),
            resent_percent: entry.reception.map(|own| percent(own.resent, own.packets)),
            lost_percent: entry.reception.map(|own| percent(own.lost, own.packets)),
            margin_ms: entry.reception.map(|own| millis(own.margin)),
            is_following: entry.is_following,
            trouble: trouble(entry),
        }
    }
}
