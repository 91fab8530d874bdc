//! Statistics that a few disturbed rounds do not move.

/// One figure from each round.
#[derive(Clone)]
pub struct Samples(pub Vec<f64>);

impl Samples {
    fn sorted(&self) -> Vec<f64> {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted
    }

    pub fn median(&self) -> f64 {
        let sorted = self.sorted();
        (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
    }

    /// A 95% confidence interval for the median, by the sign test, which assumes no distribution.
    pub fn interval(&self) -> [f64; 2] {
        let (sorted, count) = (self.sorted(), self.0.len());
        // The chance that exactly `rank` samples lie below the true median, as its logarithm.
        let mut log_chance = count as f64 * 0.5f64.ln();
        let (mut rank, mut tail) = (0, log_chance.exp());
        loop {
            log_chance += ((count - rank) as f64 / (rank + 1) as f64).ln();
            tail += log_chance.exp();
            if tail > 0.025 {
                return [sorted[rank], sorted[count - 1 - rank]];
            }
            rank += 1;
        }
    }

    /// The ratio within each round, in which slow drifts of the machine cancel.
    pub fn over(&self, baseline: &Self) -> Self {
        Self(self.0.iter().zip(&baseline.0).map(|(ours, theirs)| ours / theirs).collect())
    }

    /// The difference within each round.
    pub fn less(&self, baseline: &Self) -> Self {
        Self(self.0.iter().zip(&baseline.0).map(|(ours, theirs)| ours - theirs).collect())
    }
}

#[test]
fn intervals_have_the_ranks_of_the_sign_test() {
    let ranks = |count: u32| Samples((1..=count).rev().map(f64::from).collect());
    assert_eq!(ranks(1).interval(), [1.0, 1.0]);
    assert_eq!(ranks(6).interval(), [1.0, 6.0]);
    assert_eq!(ranks(20).interval(), [6.0, 15.0]);
    assert_eq!(ranks(100).interval(), [40.0, 61.0]);
    assert_eq!([ranks(5).median(), ranks(6).median()], [3.0, 3.5]);
}
