//! Solves the normal equations of a least-squares fit.

/// The Cholesky factor of a symmetric, positive definite matrix.
pub struct Cholesky(Vec<Vec<f64>>);

impl Cholesky {
    /// `None` if the matrix is not positive definite.
    pub fn new(mut rows: Vec<Vec<f64>>) -> Option<Self> {
        for i in 0..rows.len() {
            let (above, rest) = rows.split_at_mut(i);
            let row = &mut rest[0];
            for (j, other) in above.iter().enumerate() {
                row[j] = (row[j] - dot(&row[..j], other)) / other[j];
            }
            row[i] = Some(row[i] - dot(&row[..i], row))
                .filter(|&square| square > 0.0)?
                .sqrt();
        }
        Some(Self(rows))
    }

    pub fn solve(&self, mut values: Vec<f64>) -> Vec<f64> {
        for (i, row) in self.0.iter().enumerate() {
            values[i] = (values[i] - dot(&values[..i], row)) / row[i];
        }
        for (i, row) in self.0.iter().enumerate().rev() {
            values[i] /= row[i];
            let (earlier, solved) = values.split_at_mut(i);
            std::iter::zip(earlier, row).for_each(|(value, factor)| *value -= factor * solved[0]);
        }
        values
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    std::iter::zip(a, b).map(|(a, b)| a * b).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_system_is_solved_and_a_singular_one_refused() {
        let matrix = vec![
            vec![4.0, 2.0, 0.0],
            vec![2.0, 5.0, 2.0],
            vec![0.0, 2.0, 2.0],
        ];
        assert_eq!(
            Cholesky::new(matrix).unwrap().solve(vec![8.0, 18.0, 10.0]),
            [1.0, 2.0, 3.0]
        );
        assert!(Cholesky::new(vec![vec![1.0, 1.0], vec![1.0, 1.0]]).is_none());
    }
}
