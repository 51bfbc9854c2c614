//! One channel's values, made ready for drawing.

use crate::dsp::stats;

/// The trend is fitted to the medians of this many parts of the time.
const TREND_BINS: usize = 400;
/// It takes in this share of them around each point, and never fewer than this many.
const TREND_SPAN: (f64, usize) = (0.12, 7);

pub type Point = (f64, f64);

pub struct Curve {
    pub label: String,
    /// NaN where there is none.
    pub values: Vec<f64>,
    /// Minimum, the three quartiles, and maximum.
    pub quartiles: Option<[f64; 5]>,
    /// Beyond 1.5 interquartile ranges from the quartiles, whether trimmed or not.
    pub outliers: usize,
    /// How many of them are left out.
    pub trimmed: usize,
}

fn quartiles(values: &[f64]) -> Option<[f64; 5]> {
    let mut present: Vec<f64> = values
        .iter()
        .copied()
        .filter(|value| !value.is_nan())
        .collect();
    (!present.is_empty()).then(|| {
        [0.0, 0.25, 0.5, 0.75, 1.0].map(|share| stats::quantile(&mut present, share).unwrap_or(0.0))
    })
}

impl Curve {
    pub fn new(label: String, values: &[f64], trim_outliers: bool) -> Self {
        let mut curve = Self {
            label,
            values: values.to_vec(),
            quartiles: quartiles(values),
            outliers: 0,
            trimmed: 0,
        };
        if let Some([_, low, _, high, _]) = curve.quartiles {
            let fence = 1.5 * (high - low);
            for value in curve
                .values
                .iter_mut()
                .filter(|value| **value < low - fence || **value > high + fence)
            {
                curve.outliers += 1;
                *value = if trim_outliers { f64::NAN } else { *value };
            }
        }
        if trim_outliers && curve.outliers > 0 {
            curve.trimmed = curve.outliers;
            curve.quartiles = quartiles(&curve.values);
        }
        curve
    }

    /// What the picture says beside its name.
    pub fn remark(&self) -> Option<String> {
        match self.quartiles {
            None => Some("no values".to_owned()),
            Some(_) => (self.trimmed > 0).then(|| format!("{} trimmed", self.trimmed)),
        }
    }

    /// The unbroken parts. A missing value or a pause of more than `longest_pause` breaks the curve,
    /// unless the gap is narrower than a `pixel`.
    fn parts(&self, times: &[f64], longest_pause: f64, pixel: f64) -> Vec<Vec<Point>> {
        let mut parts = Vec::<Vec<Point>>::new();
        let mut missing = false;
        for (&time, &value) in std::iter::zip(times, &self.values) {
            if value.is_nan() {
                missing = true;
                continue;
            }
            let allowed = if std::mem::take(&mut missing) {
                pixel
            } else {
                longest_pause.max(pixel)
            };
            match parts
                .last_mut()
                .filter(|part| time - part[part.len() - 1].0 <= allowed)
            {
                Some(part) => part.push((time, value)),
                None => parts.push(vec![(time, value)]),
            }
        }
        parts
    }

    /// The parts, with only the first, lowest, highest and last point of each `pixel` of time.
    /// That draws the same picture, spikes included.
    pub fn outline(&self, times: &[f64], longest_pause: f64, pixel: f64) -> Vec<Vec<Point>> {
        let corners = |column: &[Point]| {
            let by_value = |a: &usize, b: &usize| column[*a].1.total_cmp(&column[*b].1);
            let all = || 0..column.len();
            let mut kept: Vec<usize> = [
                all().next(),
                all().min_by(by_value),
                all().max_by(by_value),
                all().last(),
            ]
            .into_iter()
            .flatten()
            .collect();
            kept.sort_unstable();
            kept.dedup();
            kept.into_iter()
                .map(|index| column[index])
                .collect::<Vec<_>>()
        };
        let thin = |part: &Vec<Point>| in_columns(part, pixel).flat_map(corners).collect();
        self.parts(times, longest_pause, pixel)
            .iter()
            .map(thin)
            .collect()
    }

    /// A local straight-line fit. It is centred, so it has no lag, and a line stays straight to its ends.
    pub fn trend(&self, times: &[f64], longest_pause: f64) -> Vec<Vec<Point>> {
        let bin = (times[times.len() - 1] - times[0]) / TREND_BINS as f64;
        let middle = |points: &[Point]| {
            let median = |of: fn(&Point) -> f64| {
                stats::median(&mut points.iter().map(of).collect::<Vec<_>>()).unwrap_or(0.0)
            };
            (median(|point| point.0), median(|point| point.1))
        };
        // It bridges a few missing values, but no real hole.
        let parts = self.parts(times, longest_pause, (4.0 * bin).max(2.0 * longest_pause));
        let smooth = |part: &Vec<Point>| {
            let medians: Vec<Point> = in_columns(part, bin).map(middle).collect();
            let reach = ((TREND_SPAN.0 * TREND_BINS as f64 * bin)
                .max(TREND_SPAN.1 as f64 * longest_pause / 2.0)
                / 2.0)
                .max(f64::MIN_POSITIVE);
            let at = [part[0].0]
                .into_iter()
                .chain(medians.iter().map(|point| point.0))
                .chain([part[part.len() - 1].0]);
            at.map(|time| (time, fit(&medians, time, reach))).collect()
        };
        parts
            .iter()
            .filter(|part| part.len() > 1)
            .map(smooth)
            .collect()
    }
}

fn in_columns(points: &[Point], width: f64) -> impl Iterator<Item = &[Point]> {
    let column = move |point: &Point| (point.0 / width) as i64;
    points.chunk_by(move |a, b| column(a) == column(b))
}

/// The weighted least-squares line through the points within `reach` of `time`, at `time`.
fn fit(points: &[Point], time: f64, reach: f64) -> f64 {
    let mut total = 0.0;
    let mut x = 0.0;
    let mut y = 0.0;
    let mut xx = 0.0;
    let mut xy = 0.0;
    for &(at, value) in points {
        let offset = (at - time) / reach;
        let weight = (1.0 - offset.abs().powi(3)).max(0.0).powi(3);
        total += weight;
        x += weight * offset;
        y += weight * value;
        xx += weight * offset * offset;
        xy += weight * offset * value;
    }
    let spread = total * xx - x * x;
    if spread > 1e-9 * total * total {
        (y * xx - x * xy) / spread
    } else {
        y / total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn curve(values: impl Iterator<Item = f64>) -> (Vec<f64>, Curve) {
        let values: Vec<f64> = values.collect();
        (
            (0..values.len()).map(|n| n as f64).collect(),
            Curve::new(String::new(), &values, false),
        )
    }

    #[test]
    fn the_trend_of_a_slope_is_that_slope_up_to_both_ends() {
        for count in [5, 100, 50_000] {
            let (times, curve) = curve((0..count).map(|n| 7.0 + 3.0 * f64::from(n)));
            let trend = curve.trend(&times, 2.0).concat();
            assert_eq!(
                (trend[0].0, trend[trend.len() - 1].0),
                (0.0, f64::from(count - 1))
            );
            assert!(
                trend
                    .iter()
                    .all(|(time, value)| (value - 7.0 - 3.0 * time).abs() < 1e-6)
            );
        }
    }

    #[test]
    fn the_trend_of_a_hill_peaks_where_the_hill_does() {
        let (times, curve) = curve((0..300).map(|n| -f64::from(n - 100i32).abs()));
        let top = curve
            .trend(&times, 2.0)
            .concat()
            .into_iter()
            .max_by(|a, b| a.1.total_cmp(&b.1));
        assert_eq!(top.unwrap().0, 100.0);
    }

    #[test]
    fn an_outline_keeps_a_spike_and_breaks_at_a_gap() {
        let value = |n| {
            if n == 1234 {
                9.0
            } else if (5000..5200).contains(&n) {
                f64::NAN
            } else {
                0.0
            }
        };
        let (times, curve) = curve((0..10_000).map(value));
        let outline = curve.outline(&times, 2.0, 100.0);
        assert!(
            outline.len() == 2 && outline[0].len() < 200 && outline[0].contains(&(1234.0, 9.0))
        );
    }
}
