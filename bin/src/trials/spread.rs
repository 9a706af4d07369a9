//! One figure over several seeds, and how it is written.

/// How a figure is written.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Unit {
    /// Such as 1,234.
    Whole,
    /// Such as 0.62.
    Hundredths,
}

impl Unit {
    pub(crate) fn show(self, figure: f64) -> String {
        match self {
            _ if !figure.is_finite() => "-".into(),
            Self::Hundredths => format!("{figure:.2}"),
            Self::Whole => {
                let mut digits = format!("{:.0}", figure.abs());
                for place in (1..digits.len()).rev().skip(2).step_by(3) {
                    digits.insert(place, ',');
                }
                if figure <= -0.5 { format!("-{digits}") } else { digits }
            }
        }
    }
}

/// What each seed gave.
#[derive(Debug, Clone)]
pub(crate) struct Spread(Vec<f64>);

impl FromIterator<f64> for Spread {
    fn from_iter<I: IntoIterator<Item = f64>>(figures: I) -> Self {
        Self(figures.into_iter().collect())
    }
}

impl Spread {
    pub(crate) fn seeds(&self) -> usize {
        self.0.len()
    }

    /// Not a number if nothing ran.
    pub(crate) fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.0.len() as f64
    }

    /// Combines the figures of equal seeds, which have the same order of leaders.
    pub(crate) fn paired(&self, other: &Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        self.0.iter().zip(&other.0).map(|(own, other)| combine(*own, *other)).collect()
    }

    pub(crate) fn ratio_to(&self, other: &Self) -> Self {
        self.paired(other, |own, other| own / other)
    }

    /// The mean, and in brackets the lowest and the highest figure if they differ.
    pub(crate) fn show(&self, unit: Unit) -> String {
        let [mean, low, high] = [
            self.mean(),
            self.0.iter().copied().fold(f64::INFINITY, f64::min),
            self.0.iter().copied().fold(f64::NEG_INFINITY, f64::max),
        ]
        .map(|figure| unit.show(figure));
        if low == high { mean } else { format!("{mean} ({low} to {high})") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spread_shows_its_mean_and_its_range() {
        let of = |figures: &[f64]| figures.iter().copied().collect::<Spread>();
        assert_eq!(of(&[999.0, 1_234_567.0]).show(Unit::Whole), "617,783 (999 to 1,234,567)");
        assert_eq!(of(&[-1000.0]).show(Unit::Whole), "-1,000");
        assert_eq!(of(&[]).show(Unit::Whole), "-");
        let ratio = of(&[1.0, 3.0]).ratio_to(&of(&[2.0, 4.0]));
        assert_eq!(ratio.show(Unit::Hundredths), "0.62 (0.50 to 0.75)");
    }
}
