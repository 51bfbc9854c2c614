//! Decides which peak of a room's response is the direct sound.
//!
//! In a room the direct sound is a small part of the recording, so its shape says little. It is the
//! first peak that rises sharply out of what went before.

use super::response::{Peak, Response, strongest};
use super::select::{
    CLEAR_VIEW, Expectation, FAINTEST_DIRECT, QUIET_BEFORE, RINGING, RINGING_LEVEL,
    keep_nearest_copy,
};

/// A path is this many times what went before it.
const RISE: f32 = 2.0;
/// The same, where that is more than noise: a codec smears a sound ahead of itself in a long ramp.
const RISE_FROM_RAMP: f32 = 4.0;
/// How far a ramp is above the least visible path. Speech and music reach higher than hiss does.
const ABOVE_NOISE: f32 = 2.0;
/// Seconds. What lies nearer may be a loudspeaker's or a converter's ringing, and is no ramp.
const RAMP_DISTANCE: f64 = 0.0025;
/// A peak below this share of the strongest, and long before it, is some other sound.
const STRONG: f32 = 0.3;
/// Seconds over which a sound may build up, from ringing in the speaker and the converters.
const BUILD_UP: f64 = 500e-6;
/// No path below this share of the strongest (−40 dB) is the direct sound, even round a corner.
const FAINTEST_ROUND_A_CORNER: f32 = 0.01;
/// What a converter's ringing reaches: this share of a peak one width later, or of one two later.
const RINGS_AHEAD: [f32; 2] = [1.0 / 4.0, 1.0 / 12.0];

/// The first arrival, then those that would be the first if the ones before were crosstalk.
pub fn onsets(response: &Response, expected: Expectation, rate: f64) -> Vec<Peak> {
    let look = |faintest: f32| Paths::new(response, expected, rate, faintest);
    let Some(paths) = look(FAINTEST_DIRECT) else {
        return Vec::new();
    };
    let onsets = paths.onsets(RISE);
    let Some(first) = onsets.first().filter(|first| first.lag != paths.top.lag) else {
        return onsets;
    };
    // The echoes are louder than the first path, so there is no clear way from the speaker, and
    // that path may be an echo too.
    let faintest = FAINTEST_DIRECT * first.strength / paths.top.strength;
    let deeper = look(faintest.max(FAINTEST_ROUND_A_CORNER));
    let mut all = deeper.map_or_else(Vec::new, |paths| paths.onsets(RISE_FROM_RAMP));
    all.retain(|peak| (first.position - peak.position) as f64 > RAMP_DISTANCE * rate);
    all.extend(onsets);
    all
}

/// The peaks of one pulse that reach a share of the strongest.
struct Paths<'a> {
    response: &'a Response,
    rate: f64,
    peaks: Vec<Peak>,
    top: Peak,
    /// The least strength of a path.
    faintest: f32,
    /// Samples on either side of a peak that belong to it.
    width: usize,
}

impl<'a> Paths<'a> {
    fn new(response: &'a Response, expected: Expectation, rate: f64, share: f32) -> Option<Self> {
        let mut peaks = response.peaks(0, share);
        keep_nearest_copy(&mut peaks, expected);
        let top = *strongest(&peaks)?;
        let close = |peak: &Peak| peak.position.abs_diff(top.position) as f64 <= RINGING * rate;
        if peaks.iter().all(close) {
            // There is no room, so no echo can be far louder than the direct sound.
            peaks.retain(|peak| peak.strength > RINGING_LEVEL * top.strength);
        }
        Some(Self {
            response,
            rate,
            peaks,
            top,
            faintest: share * top.strength,
            width: response.peak_width().max((BUILD_UP * rate) as usize),
        })
    }

    fn samples(&self, seconds: f64) -> usize {
        (seconds * self.rate) as usize
    }

    /// Whether `peak` is less than `share` of one that follows within `reach`.
    fn is_dwarfed(&self, peak: &Peak, reach: usize, share: f32) -> bool {
        let next = self.peaks.partition_point(|other| other.lag <= peak.lag);
        (self.peaks[next..].iter())
            .take_while(|next| next.lag <= peak.lag + reach)
            .any(|next| share * next.strength > peak.strength)
    }

    fn onsets(&self, least_rise: f32) -> Vec<Peak> {
        let Self {
            response,
            top,
            width,
            ..
        } = *self;
        let span = self.samples(QUIET_BEFORE);
        let mut onsets: Vec<Peak> = Vec::new();
        for peak in self.peaks.iter().take_while(|peak| peak.lag <= top.lag) {
            let builds_up = self.is_dwarfed(peak, width, RINGS_AHEAD[0]);
            let rings_ahead = peak.strength < 2.0 * self.faintest
                && (builds_up || self.is_dwarfed(peak, 2 * width, RINGS_AHEAD[1]));
            let stray = peak.strength < STRONG * top.strength && top.lag - peak.lag > span;
            if rings_ahead || stray {
                continue;
            }
            // The highest level from so many samples ahead to so many, that nothing explains.
            let highest = |from: usize, to: usize| {
                let mut highest = 0.0;
                for lag in peak.lag.saturating_sub(from)..peak.lag.saturating_sub(to) {
                    let level = response.envelope[lag];
                    if level > highest && !onsets.iter().any(|o| o.lag.abs_diff(lag) <= width) {
                        highest = highest.max(level - response.skirt_at(lag, &top));
                    }
                }
                highest
            };
            // The build-up holds something that would count as a path, were it not for the noise.
            let faintest = self.faintest - 2.0 * response.deviation as f32;
            let hidden =
                highest(width, response.peak_width()) > faintest.max(STRONG * peak.strength);
            if hidden && builds_up {
                continue;
            }
            let before = highest(span, width);
            let is_blind = hidden || before > CLEAR_VIEW * top.strength;
            if is_blind && !(peak.lag == top.lag && self.top_is_dry()) {
                // So far ahead, it is the reverberation of the sound before.
                if top.lag - peak.lag > 2 * span {
                    continue;
                }
                break;
            }
            let ramp = highest(span, width.max(self.samples(RAMP_DISTANCE)));
            let is_on_ramp = ramp > ABOVE_NOISE * response.least_visible()
                && peak.strength < RISE_FROM_RAMP * ramp;
            if peak.strength >= least_rise * before && !is_on_ramp {
                let confidence = 1.0 - f64::from(before / peak.strength).powi(2);
                onsets.push(Peak {
                    confidence: confidence.min(peak.confidence),
                    ..*peak
                });
            }
        }
        onsets
    }

    /// Whether nothing but noise surrounds the strongest peak, as on a cable: then it is no echo.
    fn top_is_dry(&self) -> bool {
        const NEAR: f64 = 0.01;
        const NOISE_POWER: f64 = 1.3;
        const NOISE_SIGMAS: f64 = 4.5;
        /// Under a fainter peak, the noise would hide a whole room.
        const TOP_SIGMAS: f64 = 20.0;
        let Self { response, top, .. } = *self;
        let reach = self.samples(NEAR);
        let near = top.lag.saturating_sub(reach)..(top.lag + reach).min(response.envelope.len());
        let around: Vec<f64> = near
            .filter(|lag| lag.abs_diff(top.lag) > self.width)
            .map(|lag| f64::from(response.envelope[lag]) / response.deviation)
            .collect();
        let power =
            around.iter().map(|level| level * level / 2.0).sum::<f64>() / around.len() as f64;
        f64::from(top.strength) > TOP_SIGMAS * response.deviation
            && power < NOISE_POWER
            && around.iter().all(|&level| level < NOISE_SIGMAS)
    }
}
