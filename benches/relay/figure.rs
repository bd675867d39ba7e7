//! A figure's samples, their median, and the interval in which the true median lies.

/// The chance that the true median is below an interval. The chance that it is above is the same.
const TAIL: f64 = 0.025;

pub fn percentile(mut values: Vec<f64>, share: f64) -> f64 {
    assert!(!values.is_empty(), "nothing was measured");
    values.sort_by(f64::total_cmp);
    values[((values.len() as f64 * share) as usize).min(values.len() - 1)]
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    percentile(values.into_iter().collect(), 0.5)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interval {
    pub low: f64,
    pub high: f64,
}

/// One sample from each round.
#[derive(Clone, Default)]
pub struct Figure {
    pub samples: Vec<f64>,
    /// What the binary in `RELAY_BENCH_BESIDE` gave in the same rounds.
    pub beside: Vec<f64>,
}

impl Figure {
    pub fn median(&self) -> f64 {
        median(self.samples.iter().copied())
    }

    /// The 95% interval of the sign test, which assumes nothing about the noise. It takes six samples.
    pub fn interval(&self) -> Option<Interval> {
        let mut sorted = self.samples.clone();
        sorted.sort_by(f64::total_cmp);
        let count = sorted.len();
        // The number of samples below the true median is binomial.
        let (mut exactly, mut at_most) = (0.5_f64.powi(count as i32), 0.0);
        let is_unlikely = |&below: &usize| {
            at_most += exactly;
            exactly *= (count - below) as f64 / (below + 1) as f64;
            at_most <= TAIL
        };
        let left_out = (0..count / 2).take_while(is_unlikely).last()?;
        Some(Interval { low: sorted[left_out], high: sorted[count - 1 - left_out] })
    }

    /// Joins each sample with the other figure's of the same round, or with its median if it had other rounds.
    pub fn paired(&self, other: &Self, join: impl Fn(f64, f64) -> f64) -> Self {
        if self.samples.len() == other.samples.len() {
            self.samples.iter().zip(&other.samples).map(|(&own, &its)| join(own, its)).collect()
        } else {
            let its = other.median();
            self.samples.iter().map(|&own| join(own, its)).collect()
        }
    }

    pub fn over(&self, base: &Self) -> Self {
        self.paired(base, |own, its| own / its)
    }

    pub fn over_beside(&self) -> Option<Self> {
        (!self.beside.is_empty()).then(|| self.over(&self.beside.clone().into()))
    }
}

impl From<Vec<f64>> for Figure {
    fn from(samples: Vec<f64>) -> Self {
        Self { samples, beside: Vec::new() }
    }
}

impl From<f64> for Figure {
    fn from(sample: f64) -> Self {
        vec![sample].into()
    }
}

impl FromIterator<f64> for Figure {
    fn from_iter<I: IntoIterator<Item = f64>>(samples: I) -> Self {
        Vec::from_iter(samples).into()
    }
}
