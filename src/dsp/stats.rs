//! Statistics that a few wild values do not upset.

/// The value that `share` of `values` lie below, interpolated. Reorders `values`.
pub fn quantile(values: &mut [f64], share: f64) -> Option<f64> {
    let rank = share * values.len().checked_sub(1)? as f64;
    let (_, &mut low, above) = values.select_nth_unstable_by(rank as usize, f64::total_cmp);
    if rank.fract() == 0.0 {
        return Some(low);
    }
    let high = above.iter().copied().fold(f64::INFINITY, f64::min);
    Some(low + (high - low) * rank.fract())
}

pub fn median(values: &mut [f64]) -> Option<f64> {
    quantile(values, 0.5)
}

/// The standard deviation that normal data with the same median absolute deviation would have.
pub fn spread(values: &[f64]) -> Option<f64> {
    let mut deviations = values.to_vec();
    let centre = median(&mut deviations)?;
    deviations.iter_mut().for_each(|v| *v = (*v - centre).abs());
    Some(1.4826 * median(&mut deviations)?)
}

/// The median slope between points half the series apart. `points` are `(x, y)` in order of `x`.
pub fn slope(points: &[(f64, f64)]) -> Option<f64> {
    let later = &points[points.len().div_ceil(2)..];
    let mut slopes: Vec<f64> = std::iter::zip(points, later)
        .filter(|(a, b)| b.0 > a.0)
        .map(|(a, b)| (b.1 - a.1) / (b.0 - a.0))
        .collect();
    median(&mut slopes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_interpolate() {
        assert_eq!(quantile(&mut [4.0, 1.0, 3.0, 2.0], 0.25), Some(1.75));
        assert_eq!(median(&mut [4.0, 1.0, 3.0]), Some(3.0));
        assert_eq!(median(&mut []), None);
    }

    #[test]
    fn a_wild_point_moves_neither_slope_nor_spread() {
        let mut points: Vec<_> = (0..11).map(|x| (x as f64, 2.0 * x as f64)).collect();
        points[3].1 = 1e9;
        assert_eq!(slope(&points), Some(2.0));
        assert_eq!(slope(&points[..1]), None);
        assert_eq!(spread(&[1.0, 2.0, 3.0, 4.0, 1e9]), Some(1.4826));
    }
}
