//! Decides which peak of a correlation is the direct sound.

use super::correlation::{Correlation, Peak};

/// A path this far below the strongest (−26 dB) is not the direct sound.
const FAINTEST_DIRECT: f32 = 0.05;
/// Seconds before an arrival in which an unexplained peak may be the true first one.
pub const QUIET_BEFORE: f64 = 0.05;

/// Where the pulse is expected, and how far its echoes reach, in samples.
type Expectation = (i64, u64);

/// Leaves the peaks of one pulse, where the recording holds the pulses before or after it too.
fn keep_nearest_copy(peaks: &mut Vec<Peak>, (expected, echo_reach): Expectation) {
    let Some(&top) = strongest(peaks) else {
        return;
    };
    let apart = |a: &Peak, b: &Peak| a.position.abs_diff(b.position) > echo_reach;
    let copies: Vec<Peak> = (peaks.iter().copied())
        .filter(|peak| peak.strength > 0.93 * top.strength)
        .collect();
    let nearest = |to: i64| copies.iter().min_by_key(|copy| copy.position.abs_diff(to));
    if let Some(chosen) = nearest(expected) {
        peaks.retain(|peak| nearest(peak.position).is_some_and(|own| !apart(own, chosen)));
    }
}

fn strongest(peaks: &[Peak]) -> Option<&Peak> {
    peaks
        .iter()
        .max_by(|a, b| a.strength.total_cmp(&b.strength))
}

fn all_peaks(correlations: &[Correlation], share: f32) -> Vec<Peak> {
    let mut peaks = Vec::new();
    for (index, correlation) in correlations.iter().enumerate() {
        let found: Vec<Peak> = correlation.peaks(index, share).collect();
        if let Some(top) = strongest(&found) {
            peaks.extend(
                found
                    .iter()
                    .filter(|peak| !correlation.is_sidelobe(peak, top)),
            );
        }
    }
    peaks
}

/// For a short pulse: the peaks at which the recording looks like it.
///
/// A knock can correlate more strongly than the pulse does, but it has another shape.
pub fn likenesses(correlations: &[Correlation], expected: Expectation, rate: f64) -> Vec<Peak> {
    const ALIKE: f64 = 0.7;
    const SOMEWHAT_ALIKE: f64 = 0.55;
    const SAME: f64 = 0.95;

    let similarity = |peak: &Peak| correlations[peak.stretch].similarity(peak);
    let peaks = all_peaks(correlations, FAINTEST_DIRECT / 2.0);
    let best = peaks.iter().map(similarity).fold(0.0, f64::max);
    let (mut alike, unlike): (Vec<Peak>, Vec<Peak>) =
        (peaks.iter()).partition(|peak| similarity(peak) >= ALIKE.max(0.85 * best));
    keep_nearest_copy(&mut alike, expected);
    let least = FAINTEST_DIRECT * strongest(&alike).map_or(0.0, |top| top.strength);
    alike.retain(|peak| peak.strength >= least);

    let may_be_echo = |peak: &Peak| {
        let recent = peak.position - (QUIET_BEFORE * rate) as i64..peak.position;
        let blurred = similarity(peak) < SAME;
        (blurred && !correlations[peak.stretch].is_quiet_before(peak))
            || unlike.iter().any(|other| {
                recent.contains(&other.position)
                    && other.strength >= least
                    && (blurred || similarity(other) >= SOMEWHAT_ALIKE)
            })
    };
    alike
        .into_iter()
        .take_while(|peak| !may_be_echo(peak))
        .collect()
}

/// For a sweep: the peaks that rise sharply out of what went before.
///
/// In a room the direct sound is a small part of the recording, so its shape says little.
pub fn onsets(correlations: &[Correlation], expected: Expectation, rate: f64) -> Vec<Peak> {
    const RISE: f32 = 2.0;
    /// A weaker peak, long before the strongest, is some other sound.
    const STRONG: f32 = 0.3;
    /// What went before must be this far (−22 dB) below the strongest path, or a direct sound
    /// could be hiding in it.
    const CLEAR_VIEW: f32 = 0.08;
    /// Seconds over which a sound may build up, from ringing in the speaker and the converters.
    const BUILD_UP: f64 = 500e-6;

    let mut peaks = all_peaks(correlations, FAINTEST_DIRECT);
    keep_nearest_copy(&mut peaks, expected);
    let Some(&top) = strongest(&peaks) else {
        return Vec::new();
    };
    let span = (QUIET_BEFORE * rate) as usize;
    let mut onsets: Vec<Peak> = Vec::new();
    for peak in peaks.iter().filter(|peak| peak.position <= top.position) {
        let correlation = &correlations[peak.stretch];
        let width = correlation.peak_width().max((BUILD_UP * rate) as usize);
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
        let explained = |lag: usize| {
            (onsets.iter()).any(|o| o.stretch == peak.stretch && o.lag.abs_diff(lag) <= width)
        };
        let highest = |from: usize, to: usize| {
            (peak.lag.saturating_sub(from)..peak.lag.saturating_sub(to))
                .filter(|&lag| !explained(lag))
                .map(|lag| correlation.envelope[lag] - correlation.skirt(lag, &top))
                .fold(0.0, f32::max)
        };
        let before = highest(span, width);
        // The build-up holds something that would count as a path, were it not for the noise.
        let faintest = FAINTEST_DIRECT * top.strength - 2.0 * correlation.deviation as f32;
        let hidden = highest(width, correlation.peak_width()) > faintest.max(0.3 * peak.strength);
        let alone = peak.position == top.position && is_dry(correlation, peak, width, span);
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
fn is_dry(correlation: &Correlation, peak: &Peak, width: usize, span: usize) -> bool {
    let near =
        peak.lag.saturating_sub(span / 5)..(peak.lag + span / 5).min(correlation.envelope.len());
    let around: Vec<f64> = near
        .filter(|lag| lag.abs_diff(peak.lag) > width)
        .map(|lag| f64::from(correlation.envelope[lag]) / correlation.deviation)
        .collect();
    let power = around.iter().map(|level| level * level / 2.0).sum::<f64>() / around.len() as f64;
    power < 1.3 && around.iter().all(|&level| level < 4.5)
}
