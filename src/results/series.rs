//! Time series, from a simulation or from a recording of a daemon.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::Serialize;

use super::interval::Interval;
use super::quantity::Quantity;

pub type Lines = IndexMap<String, Vec<(f64, f64)>>;

/// `(seconds, value)` points, by quantity and then by flow or port.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Series(BTreeMap<Quantity, Lines>);

impl Series {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A value that is not a number, for want of samples, is left out.
    pub fn add(&mut self, quantity: Quantity, name: &str, time: f64, value: f64) {
        if value.is_finite() {
            self.0.entry(quantity).or_default().entry(name.into()).or_default().push((time, value));
        }
    }

    pub fn add_port(&mut self, name: &str, time: f64, interval: Interval<'_>) {
        for (quantity, value) in interval.port_values() {
            self.add(quantity, name, time, value);
        }
    }

    /// Puts the largest lines first, since a chart has room for only some. Lines that never leave
    /// zero go.
    pub fn rank(&mut self, quantity: Quantity) {
        let area = |points: &[(f64, f64)]| points.iter().map(|(_, value)| value).sum::<f64>();
        if let Some(lines) = self.0.get_mut(&quantity) {
            lines.retain(|_, points| area(points) > 0.0);
            lines.sort_by(|_, a, _, b| area(b).total_cmp(&area(a)));
        }
    }

    /// Gives the lines of `quantity` the order, and so the colours, of those of `leader`.
    pub fn order_like(&mut self, quantity: Quantity, leader: Quantity) {
        let Some(mut lines) = self.0.remove(&quantity) else { return };
        let place = |name: &String| self.0.get(&leader).and_then(|lines| lines.get_index_of(name));
        lines.sort_by_cached_key(|name, _| place(name).unwrap_or(usize::MAX));
        self.0.insert(quantity, lines);
    }

    pub fn line(&self, quantity: Quantity, name: &str) -> &[(f64, f64)] {
        self.0.get(&quantity).and_then(|lines| lines.get(name)).map_or(&[], Vec::as_slice)
    }

    /// The time of the last sample.
    pub fn end(&self) -> f64 {
        self.iter().filter_map(|(.., points)| points.last()).fold(0.0, |end, last| last.0.max(end))
    }

    pub fn by_quantity(&self) -> &BTreeMap<Quantity, Lines> {
        &self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = (Quantity, &str, &[(f64, f64)])> {
        let all = self
            .0
            .iter()
            .flat_map(|(quantity, lines)| lines.iter().map(move |line| (*quantity, line)));
        all.map(|(quantity, (name, points))| (quantity, name.as_str(), points.as_slice()))
    }

    /// Takes in another run's series, with `label` before their names.
    pub fn absorb(&mut self, label: &str, other: &Self) {
        for (quantity, name, points) in other.iter() {
            let is_alone = other.0[&quantity].len() == 1;
            let name = if is_alone { label.into() } else { format!("{label}: {name}") };
            self.0.entry(quantity).or_default().insert(name, points.into());
        }
    }
}
