//! Decides which peak of a correlation is the direct sound.

use super::correlation::Correlation;
use super::response::{Peak, strongest};

/// A path this far below the strongest (−26 dB) is not the direct sound.
pub const FAINTEST_DIRECT: f32 = 0.05;
/// What went before must be this far (−22 dB) below the strongest path, or a direct sound could be
/// hiding in it.
pub const CLEAR_VIEW: f32 = 0.08;
/// Filters ring for this many seconds ahead of a sound, at up to this share of it.
pub const RINGING: f64 = 0.0012;
pub const RINGING_LEVEL: f32 = 0.15;
/// Seconds before an arrival in which an unexplained peak may be the true first one.
pub const QUIET_BEFORE: f64 = 0.05;

/// Where the pulse is expected, and how far its echoes reach, in samples.
pub type Expectation = (i64, u64);

/// Leaves the peaks of one pulse, where the recording holds the pulses before or after it too.
pub fn keep_nearest_copy(peaks: &mut Vec<Peak>, (expected, echo_reach): Expectation) {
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

/// For a short pulse: the peaks at which the recording looks like it.
///
/// A knock can correlate more strongly than the pulse does, but it has another shape.
pub fn likenesses(correlations: &[Correlation], expected: Expectation, rate: f64) -> Vec<Peak> {
    const ALIKE: f64 = 0.7;
    const SOMEWHAT_ALIKE: f64 = 0.55;
    const SAME: f64 = 0.95;
    /// Seconds around a path in which a room would have others.
    const NEAR: f64 = 0.03;

    let similarity = |peak: &Peak| correlations[peak.stretch].similarity(peak);
    let peaks: Vec<Peak> = (correlations.iter().enumerate())
        .flat_map(|(index, correlation)| correlation.response.peaks(index, FAINTEST_DIRECT / 2.0))
        .collect();
    let best = peaks.iter().map(similarity).fold(0.0, f64::max);
    let (mut alike, unlike): (Vec<Peak>, Vec<Peak>) =
        (peaks.iter()).partition(|peak| similarity(peak) >= ALIKE.max(0.85 * best));
    keep_nearest_copy(&mut alike, expected);
    let top = strongest(&alike).map_or(0.0, |top| top.strength);
    let least = FAINTEST_DIRECT * top;
    // A noisy template lacks the ringing, so its skirt does not explain that.
    let rings_ahead = |peak: &Peak| {
        let soon = peak.position..peak.position + (RINGING * rate) as i64;
        let is_louder = |next: &Peak| next.strength * RINGING_LEVEL > peak.strength;
        peaks
            .iter()
            .any(|next| soon.contains(&next.position) && is_louder(next))
    };
    alike.retain(|peak| peak.strength >= least && !rings_ahead(peak));

    let may_be_echo = |peak: &Peak| {
        let recent = peak.position - (QUIET_BEFORE * rate) as i64..peak.position;
        let blurred = similarity(peak) < SAME;
        let correlation = &correlations[peak.stretch];
        // Where noise could hide a direct sound, only the lack of other echoes shows that this is it.
        let is_dim = correlation.response.least_visible() > CLEAR_VIEW * top;
        (is_dim
            && !correlation
                .response
                .stands_alone(peak, (NEAR * rate) as usize))
            || (blurred && !correlation.is_quiet_before(peak))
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
