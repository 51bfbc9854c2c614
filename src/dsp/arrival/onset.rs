//! Decides which peak of a room's response is the direct sound.

use super::response::{Peak, Response, strongest};
use super::select::{Expectation, FAINTEST_DIRECT, QUIET_BEFORE, keep_nearest_copy};

/// For a sweep: the peaks that rise sharply out of what went before.
///
/// In a room the direct sound is a small part of the recording, so its shape says little.
pub fn onsets(response: &Response, expected: Expectation, rate: f64) -> Vec<Peak> {
    const RISE: f32 = 2.0;
    /// A weaker peak, long before the strongest, is some other sound.
    const STRONG: f32 = 0.3;
    /// What went before must be this far (−22 dB) below the strongest path, or a direct sound
    /// could be hiding in it.
    const CLEAR_VIEW: f32 = 0.08;
    /// Seconds over which a sound may build up, from ringing in the speaker and the converters.
    const BUILD_UP: f64 = 500e-6;

    let mut peaks = response.peaks(0, FAINTEST_DIRECT);
    keep_nearest_copy(&mut peaks, expected);
    let Some(&top) = strongest(&peaks) else {
        return Vec::new();
    };
    let span = (QUIET_BEFORE * rate) as usize;
    let mut onsets: Vec<Peak> = Vec::new();
    for peak in peaks.iter().filter(|peak| peak.position <= top.position) {
        let width = response.peak_width().max((BUILD_UP * rate) as usize);
        let follows = |reach: usize, times: f32| {
            let soon = peak.position..=peak.position + reach as i64;
            peaks
                .iter()
                .any(|next| soon.contains(&next.position) && next.strength > times * peak.strength)
        };
        let rings_ahead = peak.strength < 2.0 * FAINTEST_DIRECT * top.strength
            && (follows(width, 4.0) || follows(2 * width, 12.0));
        let stray =
            peak.strength < STRONG * top.strength && top.position - peak.position > span as i64;
        if rings_ahead || stray {
            continue;
        }
        let explained = |lag: usize| (onsets.iter()).any(|o| o.lag.abs_diff(lag) <= width);
        let highest = |from: usize, to: usize| {
            (peak.lag.saturating_sub(from)..peak.lag.saturating_sub(to))
                .filter(|&lag| !explained(lag))
                .map(|lag| response.envelope[lag] - response.skirt_at(lag, &top))
                .fold(0.0, f32::max)
        };
        let before = highest(span, width);
        // The build-up holds something that would count as a path, were it not for the noise.
        let faintest = FAINTEST_DIRECT * top.strength - 2.0 * response.deviation as f32;
        let hidden = highest(width, response.peak_width()) > faintest.max(0.3 * peak.strength);
        let alone = peak.position == top.position && is_dry(response, peak, width, span);
        if hidden && follows(width, 4.0) {
            // All of it is the build-up to that far stronger peak.
            continue;
        }
        if (hidden || before > CLEAR_VIEW * top.strength) && !alone {
            break;
        }
        if peak.strength >= RISE * before {
            let confidence = 1.0 - f64::from(before / peak.strength).powi(2);
            onsets.push(Peak {
                confidence: confidence.min(peak.confidence),
                ..*peak
            });
        }
    }
    onsets
}

/// Whether nothing but noise surrounds a peak, as on a cable: then it cannot be an echo.
fn is_dry(response: &Response, peak: &Peak, width: usize, span: usize) -> bool {
    let near =
        peak.lag.saturating_sub(span / 5)..(peak.lag + span / 5).min(response.envelope.len());
    let around: Vec<f64> = near
        .filter(|lag| lag.abs_diff(peak.lag) > width)
        .map(|lag| f64::from(response.envelope[lag]) / response.deviation)
        .collect();
    let power = around.iter().map(|level| level * level / 2.0).sum::<f64>() / around.len() as f64;
    power < 1.3 && around.iter().all(|&level| level < 4.5)
}
