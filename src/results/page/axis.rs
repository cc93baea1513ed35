//! Where a value goes on an axis, and which values are labelled.

use crate::results::text::table::figure;

/// As many labels as fit on a phone.
const MOST_STEPS: f64 = 6.0;

#[derive(Clone, Copy, Debug)]
pub struct Axis {
    low: f64,
    high: f64,
    is_logarithmic: bool,
}

impl Axis {
    pub fn linear(low: f64, high: f64) -> Self {
        let high = if high > low { high } else { low + 1.0 };
        Self { low, high, is_logarithmic: false }
    }

    /// From zero to the first label at or above `top`.
    pub fn from_zero(top: f64) -> Self {
        let step = Self::linear(0.0, top).step();
        Self::linear(0.0, (top / step - 1e-9).ceil() * step)
    }

    /// Over whole powers of ten, and at most six. What is lower is drawn at the edge.
    pub fn logarithmic(least: f64, most: f64) -> Self {
        let high = most.max(1e-9).log10().ceil();
        let low = least.max(1e-12).log10().floor().min(high - 1.0).max(high - MOST_STEPS);
        Self { low, high, is_logarithmic: true }
    }

    /// From 0 to 1.
    pub fn place(self, value: f64) -> f64 {
        let value = if self.is_logarithmic { value.max(1e-300).log10() } else { value };
        ((value - self.low) / (self.high - self.low)).clamp(0.0, 1.0)
    }

    pub fn value_at(self, place: f64) -> f64 {
        let value = self.low + place * (self.high - self.low);
        if self.is_logarithmic { 10f64.powf(value) } else { value }
    }

    /// Each label, with its place.
    pub fn ticks(self) -> Vec<(f64, String)> {
        let step = if self.is_logarithmic { 1.0 } else { self.step() };
        let first = (self.low / step - 1e-9).ceil();
        let places = (0..=MOST_STEPS as u32).map(|n| (first + f64::from(n)) * step + 0.0);
        let tick = |at: f64| {
            let value = if self.is_logarithmic { 10f64.powf(at) } else { at };
            (self.place(value), label(value))
        };
        places.filter(|at| *at <= self.high + step * 1e-6).map(tick).collect()
    }

    fn step(self) -> f64 {
        let least = (self.high - self.low) / MOST_STEPS;
        let power = 10f64.powf(least.log10().floor());
        let steps = [1.0, 2.0, 5.0].map(|digit| digit * power);
        steps.into_iter().find(|step| *step >= least * (1.0 - 1e-9)).unwrap_or(10.0 * power)
    }
}

/// Short enough for the margin.
fn label(value: f64) -> String {
    match value.abs() {
        1e9.. => format!("{value:e}"),
        1e6.. => figure(value / 1e6) + "M",
        1e5.. => figure(value / 1e3) + "k",
        size if size > 0.0 && size < 1e-4 => format!("{value:.0e}"),
        _ => figure(value),
    }
}

#[cfg(test)]
mod tests {
    use super::Axis;

    #[test]
    fn labels_are_round_and_stand_where_their_values_do() {
        let ticks = |axis: Axis| -> Vec<String> {
            axis.ticks()
                .iter()
                .map(|(place, label)| format!("{label}@{:.0}", place * 100.0))
                .collect()
        };
        assert_eq!(ticks(Axis::from_zero(19.3)), ["0@0", "5@25", "10@50", "15@75", "20@100"]);
        assert_eq!(ticks(Axis::linear(0.5, 4.5)), ["1@12", "2@38", "3@62", "4@88"]);
        assert_eq!(ticks(Axis::logarithmic(0.3, 70.0)), ["0.1@0", "1@33", "10@67", "100@100"]);
    }
}
