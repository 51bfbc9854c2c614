//! What the openings of a check say about a card, as JSON and as text. Neither holds any audio.

use std::fmt;

use serde::Serialize;

use super::Settings;
use super::opening::{HEAD_START, Opening, Stream};
use super::probe::{Heard, Probe, SETTLING};
use crate::dsp::stats;

/// An opening with fewer sweeps than this once it has settled says nothing of the timing.
const LEAST_HEARD: usize = 5;
/// Latencies within this many µs, or within the recording's noise, count as the same.
const SAME_US: f64 = 100.0;
/// An output that takes more milliseconds than this at a time is unusual.
const LARGE_PERIOD_MS: f64 = 25.0;
/// A recording that reaches this level was clipped.
const CLIPPED_DBFS: f64 = -0.1;

/// One of the two devices.
#[derive(Serialize)]
struct Device {
    name: String,
    backend: String,
    rate: u32,
    /// Its crystal against the machine's.
    ppm: f64,
    /// How far the way to it is known not to be reported exactly.
    uncertainty_us: f64,
}

/// The timing of one opening. What too few sweeps were heard for is null.
#[derive(Serialize)]
struct Timing {
    sweeps_played: usize,
    sweeps_heard: usize,
    /// How long the output was mute after it had been opened. A short while goes unnoticed.
    mute_for_ms: Option<f64>,
    hidden_round_trip_ms: Option<f64>,
    /// The furthest that a sweep was from that.
    wander_us: Option<f64>,
    /// How much of the wander the recording's noise can explain.
    noise_us: Option<f64>,
    dropouts: u64,
}

/// The result of a check. What is not known is null.
#[derive(Serialize)]
pub struct Findings {
    version: &'static str,
    system: String,
    output: Device,
    input: Device,
    /// How much the output takes at a time.
    output_period_ms: f64,
    input_peak_dbfs: f64,
    /// The latency that neither driver reports, with any flight through the air.
    hidden_round_trip_ms: Option<f64>,
    /// From its least to its most over the openings.
    openings_differ_by_us: Option<f64>,
    same_at_each_opening: Option<bool>,
    wander_us: Option<f64>,
    dropouts: u64,
    openings: Vec<Timing>,
    warnings: Vec<String>,
    /// How far from its time the card plays, once its hidden latency is known.
    exact_within_us: Option<f64>,
    verdict: String,
}

fn largest(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    values.into_iter().reduce(f64::max)
}

fn rounded(value: f64, decimals: i32) -> f64 {
    (value * 10f64.powi(decimals)).round() / 10f64.powi(decimals)
}

/// A time in µs, with as many digits as mean anything.
fn show(micros: f64) -> String {
    match micros {
        ..10.0 => format!("{micros:.1} µs"),
        ..1000.0 => format!("{micros:.0} µs"),
        _ => format!("{:.1} ms", micros / 1e3),
    }
}

impl Device {
    fn of(name: &str, streams: &[&Stream]) -> Self {
        let mut ppms = Vec::from_iter(streams.iter().map(|stream| stream.ppm));
        let uncertainties = streams
            .iter()
            .map(|stream| 1e6 * stream.uncertainty.seconds());
        Self {
            name: name.to_owned(),
            backend: streams[0].backend.clone(),
            rate: streams[0].rate,
            ppm: rounded(stats::median(&mut ppms).unwrap_or_default(), 1),
            uncertainty_us: rounded(largest(uncertainties).unwrap_or_default(), 1),
        }
    }
}

impl Timing {
    fn of(opening: &Opening, probe: &Probe) -> Self {
        let is_settled = |heard: &&Heard| probe.times[heard.number] >= SETTLING;
        let mut settled = Vec::from_iter(opening.heard.iter().filter(is_settled));
        if settled.len() < LEAST_HEARD {
            settled.clear();
        }
        let latency = stats::median(&mut Vec::from_iter(
            settled.iter().map(|heard| heard.latency),
        ));
        let wander = latency
            .and_then(|middle| largest(settled.iter().map(|heard| (heard.latency - middle).abs())));
        let noise = stats::median(&mut Vec::from_iter(
            settled.iter().map(|heard| 3.0 * heard.noise),
        ));
        let first = opening.heard.first().map(|heard| heard.number);
        let is_missed = |number: &usize| opening.heard.iter().all(|own| own.number != *number);
        let missed = (first.unwrap_or(0)..probe.times.len())
            .filter(|&number| probe.times[number] >= SETTLING)
            .filter(is_missed)
            .count();
        let mute_for = |first: usize| match first {
            0 => 0.0,
            _ => HEAD_START.seconds() + probe.times[first - 1].midpoint(probe.times[first]),
        };
        Self {
            sweeps_played: probe.times.len(),
            sweeps_heard: opening.heard.len(),
            mute_for_ms: (first.filter(|_| !opening.started_roughly))
                .map(|first| rounded(1e3 * mute_for(first), 0)),
            hidden_round_trip_ms: latency.map(|own| rounded(1e3 * own, 4)),
            wander_us: wander.map(|own| rounded(1e6 * own, 1)),
            noise_us: noise.map(|own| rounded(1e6 * own, 1)),
            // A break that a device has reported may be why a sweep is missing.
            dropouts: (opening.output.breaks + opening.input.breaks).max(missed as u64),
        }
    }
}

impl Findings {
    pub(super) fn of(settings: &Settings, openings: &[Opening], probe: &Probe) -> Self {
        let timings = Vec::from_iter(openings.iter().map(|opening| Timing::of(opening, probe)));
        let mut latencies =
            Vec::from_iter(timings.iter().filter_map(|own| own.hidden_round_trip_ms));
        latencies.sort_by(f64::total_cmp);
        let is_complete = latencies.len() == timings.len();
        let difference =
            is_complete.then(|| rounded(1e3 * (latencies[latencies.len() - 1] - latencies[0]), 1));
        let wander = largest(timings.iter().filter_map(|own| own.wander_us));
        let noise = largest(timings.iter().filter_map(|own| own.noise_us));
        let mut warnings = Vec::from_iter(openings.iter().flat_map(|own| own.warnings.clone()));
        warnings.sort();
        warnings.dedup_by_key(|warning| warning.replace(char::is_numeric, ""));
        let peak = largest(openings.iter().map(Opening::peak_dbfs)).unwrap_or_default();
        if peak >= CLIPPED_DBFS {
            warnings.push("The input clips; turn down its gain, the volume or --level".to_owned());
        }
        let kernel = rustix::system::uname();
        let mut findings = Self {
            version: env!("CARGO_PKG_VERSION"),
            system: format!(
                "Linux {} on {}, {}",
                kernel.release().to_string_lossy(),
                kernel.machine().to_string_lossy(),
                gst::version_string()
            ),
            output: Device::of(
                &settings.output,
                &Vec::from_iter(openings.iter().map(|own| &own.output)),
            ),
            input: Device::of(
                &settings.input,
                &Vec::from_iter(openings.iter().map(|own| &own.input)),
            ),
            output_period_ms: rounded(1e3 * openings[0].output.period.seconds(), 1),
            input_peak_dbfs: rounded(peak, 1),
            hidden_round_trip_ms: stats::median(&mut latencies),
            openings_differ_by_us: difference,
            same_at_each_opening: difference
                .zip(noise)
                .map(|(own, noise)| own <= SAME_US.max(noise)),
            wander_us: wander,
            dropouts: timings.iter().map(|own| own.dropouts).sum(),
            openings: timings,
            warnings,
            exact_within_us: None,
            verdict: String::new(),
        };
        (findings.exact_within_us, findings.verdict) = findings.judge();
        findings
    }

    fn mute_for_ms(&self) -> f64 {
        // An output that wakes slowly does so every time.
        let each = self.openings.iter().filter_map(|own| own.mute_for_ms);
        each.reduce(f64::min).unwrap_or_default()
    }

    /// How exact the card is in µs, if that can be said, and the same as a sentence.
    fn judge(&self) -> (Option<f64>, String) {
        let Some((difference, wander)) = self.openings_differ_by_us.zip(self.wander_us) else {
            let advice = "move the microphone nearer, or use a cable";
            return (
                None,
                format!(
                    "How exact this card can be is unknown, because too few sweeps were heard in one opening; {advice}."
                ),
            );
        };
        if self.dropouts > 0 {
            let advice =
                "check again in a quiet room or through a cable, with nothing else running";
            return (
                None,
                format!(
                    "How exact this card can be is unknown, because the sound dropped out; {advice}."
                ),
            );
        }
        let within = rounded(wander + difference, 1).max(1.0);
        let sentence = if self.same_at_each_opening == Some(true) {
            format!(
                "Once it is calibrated, this card can play within about {} of its time.",
                show(within)
            )
        } else {
            format!(
                "This card holds its time within about {} while it is open, but may be {} off after it has been opened again, \
                 so play with --idle-timeout 0 and a --mic.",
                show(wander.max(1.0)),
                show(within)
            )
        };
        (Some(within), sentence)
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            name,
            backend,
            rate,
            ppm,
            uncertainty_us,
        } = self;
        write!(
            f,
            "{} ({backend}, {rate} Hz), crystal {ppm:+.1} ppm",
            name.escape_debug()
        )?;
        if *uncertainty_us > SAME_US {
            write!(f, ", reports its time only to {}", show(*uncertainty_us))?;
        }
        Ok(())
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let known = |text: Option<String>| text.unwrap_or_else(|| "unknown".to_owned());
        let millis = |own: Option<f64>| known(own.map(|own| format!("{own:.3} ms")));
        writeln!(f, "audiosync {}, {}", self.version, self.system)?;
        writeln!(f, "Output:          {}", self.output)?;
        if self.output_period_ms > LARGE_PERIOD_MS {
            writeln!(
                f,
                "Steps:           the output takes {:.0} ms at a time, which adds to the latency",
                self.output_period_ms
            )?;
        }
        writeln!(
            f,
            "Input:           {}, peaks at {:.0} dBFS",
            self.input, self.input_peak_dbfs
        )?;
        for (number, own) in std::iter::zip(1.., &self.openings) {
            let Timing {
                sweeps_heard,
                sweeps_played,
                ..
            } = own;
            let latency = millis(own.hidden_round_trip_ms);
            writeln!(
                f,
                "Opening {number}:       {latency}, {sweeps_heard} of {sweeps_played} sweeps heard"
            )?;
        }
        writeln!(
            f,
            "Hidden latency:  {} there and back, with any way through the air",
            millis(self.hidden_round_trip_ms)
        )?;
        let repeats = self
            .same_at_each_opening
            .zip(self.openings_differ_by_us)
            .map(|(is_same, by)| {
                format!(
                    "{} {}",
                    if is_same {
                        "the same, within"
                    } else {
                        "changes by"
                    },
                    show(by)
                )
            });
        writeln!(f, "When reopened:   {}", known(repeats))?;
        if self.mute_for_ms() > 0.0 {
            writeln!(
                f,
                "Waking:          the output is mute for about {:.1} s after it is opened",
                self.mute_for_ms() / 1e3
            )?;
        }
        let noise = largest(self.openings.iter().filter_map(|own| own.noise_us));
        let wander = self.wander_us.zip(noise).map(|(wander, noise)| {
            format!(
                "{} at worst, of which the recording's noise explains {}",
                show(wander),
                show(noise)
            )
        });
        writeln!(f, "Wander:          {}", known(wander))?;
        writeln!(f, "Dropouts:        {}", self.dropouts)?;
        for warning in &self.warnings {
            writeln!(f, "Warning:         {warning}")?;
        }
        writeln!(f, "{}", self.verdict)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `latency` gives the seconds for an opening and a sweep, if that was heard.
    fn check(latency: impl Fn(usize, usize) -> Option<f64>) -> Findings {
        let probe = Probe::new(0.25);
        let opening = |opening: usize| {
            let hear = |number| {
                Some(Heard {
                    number,
                    latency: latency(opening, number)?,
                    noise: 0.0,
                })
            };
            Opening {
                heard: (0..probe.times.len()).filter_map(hear).collect(),
                peak: 0.1,
                ..Opening::default()
            }
        };
        let settings = Settings {
            output: "a".to_owned(),
            input: "b".to_owned(),
            level: 0.25,
        };
        Findings::of(&settings, &[0, 1, 2].map(opening), &probe)
    }

    #[test]
    fn exactness_counts_the_wander_and_the_openings() {
        let steady = check(|opening, sweep| {
            Some(0.05 + 4e-6 * opening as f64 + 20e-6 * f64::from(sweep == 9))
        });
        assert_eq!(
            (steady.exact_within_us, steady.same_at_each_opening),
            (Some(28.0), Some(true))
        );
        let changing = check(|opening, _| Some(0.05 + 0.007 * opening as f64));
        assert_eq!(
            (changing.exact_within_us, changing.same_at_each_opening),
            (Some(14_000.0), Some(false))
        );
    }

    #[test]
    fn a_step_within_an_opening_is_not_called_the_same() {
        let stepping =
            check(|opening, sweep| Some(0.05 + 0.003 * f64::from((opening, sweep) > (1, 8))));
        assert_eq!(stepping.same_at_each_opening, Some(false));
    }

    #[test]
    fn a_lost_start_is_slow_waking_but_a_later_loss_leaves_the_exactness_unknown() {
        let waking = check(|_, sweep| (sweep >= 4).then_some(0.05));
        assert!((2000.0..2600.0).contains(&waking.mute_for_ms()) && waking.dropouts == 0);
        let dropping = check(|opening, sweep| ((opening, sweep) != (1, 17)).then_some(0.05));
        assert_eq!((dropping.dropouts, dropping.exact_within_us), (1, None));
        let deaf = check(|opening, _| (opening == 0).then_some(0.05));
        assert_eq!(
            (deaf.same_at_each_opening, deaf.exact_within_us),
            (None, None)
        );
    }
}
