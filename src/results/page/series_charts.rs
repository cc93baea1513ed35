//! Time series as charts.

use super::chart::{Chart, Line, Shape};
use crate::results::{Quantity, Series};

/// One chart for each quantity but those `shown` elsewhere, and the capacity, which is a shade.
pub fn charts(series: &Series, changes: &[f64], shown: &[Quantity]) -> Vec<Chart> {
    let is_left = |it: &&Quantity| **it != Quantity::CapacityBps && !shown.contains(it);
    let quantities = series.by_quantity().keys().filter(is_left);
    quantities.filter_map(|it| chart(series, changes, *it)).chain(phase_chart(series)).collect()
}

/// There is none for a quantity that was never more than zero.
pub fn chart(series: &Series, changes: &[f64], quantity: Quantity) -> Option<Chart> {
    let (title, y_label, scale) = quantity.presentation();
    let lines = series.by_quantity().get(&quantity)?.iter();
    let lines = lines.map(|(name, points)| Line::scaled(name, points, scale));
    let lines = lines.filter(|line| line.top() > 0.0).collect();
    let chart = Chart::new(title, "time (s)", y_label, lines);
    Some(Chart { end: Some(series.end()), changes: changes.into(), ..chart })
        .filter(Chart::has_content)
}

/// Two flows' windows against each other, as Chiu and Jain drew them.
fn phase_chart(series: &Series) -> Option<Chart> {
    let windows: Vec<_> = series.by_quantity().get(&Quantity::Window)?.iter().collect();
    let [(a, a_points), (b, b_points)] = windows.try_into().ok()?;
    let pair = |&(time, x): &(f64, f64)| {
        let at = b_points.binary_search_by(|other| other.0.total_cmp(&time)).ok()?;
        Some((x, b_points[at].1))
    };
    let path = Line::new("the two windows", a_points.iter().filter_map(pair));
    let reach = path.points.iter().map(|&(x, y)| x.max(y)).reduce(f64::max)?;
    let lines = vec![path, Line::new("fair", [(0.0, 0.0), (reach, reach)])];
    let [x_label, y_label] = [a, b].map(|name| format!("window of {name} (packets)"));
    let chart = Chart::new("One window against the other", &x_label, &y_label, lines);
    Some(Chart { shape: Shape::Orbit, ..chart })
}
