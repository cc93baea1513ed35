//! A sweep's figures against its last axis, with a line for each combination of the others.

use indexmap::IndexMap;

use super::chart::{Chart, Line, Shape};
use crate::net::keys::quantity;
use crate::net::keys::value::label;
use crate::results::Point;
use crate::results::text::figures::column;

pub const CHARTED: [&str; 7] =
    ["throughput_bps", "rtt_mean_ms", "power", "efficiency", "loss", "fairness", "mean_window"];

pub fn charts(points: &[Point]) -> Vec<Chart> {
    let Some((axis, _)) = points.first().and_then(|point| point.parameters.last()) else {
        return Vec::new();
    };
    let labels: Vec<String> = points.iter().map(|point| label(&point.parameters[axis])).collect();
    let (xs, unit, categories) = place(&labels);

    let chart = |metric: &str| {
        let column = column(metric);
        let mut lines: IndexMap<String, Line> = IndexMap::new();
        for (point, &x) in points.iter().zip(&xs) {
            let name = line_name(point, point.parameters.len() - 1);
            let line = lines.entry(name.clone()).or_insert_with(|| Line::new(&name, []));
            let y = point.mean.summary[metric] * column.scale;
            let error = point.ci95.as_ref().map_or(0.0, |ci95| ci95.summary[metric] * column.scale);
            line.points.extend(y.is_finite().then_some((x, y)));
            line.whiskers.extend((error > 0.0).then_some([(x, y - error), (x, y + error)]));
        }
        if lines.len() == 1 && !categories.is_empty() {
            // A stroke from one category to the next would suggest something between them.
            let Some((_, all)) = lines.pop() else { return Chart::default() };
            for &(x, y) in &all.points {
                let whiskers = all.whiskers.iter().filter(|[low, _]| low.0 == x).copied().collect();
                let name = &categories[x as usize];
                lines.insert(name.clone(), Line { whiskers, ..Line::new(name, [(x, y)]) });
            }
        }
        let title = column.name[..1].to_uppercase() + &column.name[1..];
        let (x_label, lines) = (format!("{axis}{unit}"), lines.into_values().collect());
        let mut chart = Chart::new(&title, &x_label, &column.heading(), lines);
        (chart.categories, chart.shape) = (categories.clone(), Shape::Dots);
        chart
    };
    CHARTED.into_iter().map(chart).filter(Chart::has_content).collect()
}

/// Names a point by its first so many parameters.
pub fn line_name(point: &Point, parameters: usize) -> String {
    let part = |(key, value): (&String, &toml::Value)| match value.as_str() {
        Some(word) if key == "variant" || word.starts_with(char::is_alphabetic) => word.into(),
        _ => format!("{} = {}", key.rsplit('.').next().unwrap_or(key), label(value)),
    };
    let parts: Vec<String> = point.parameters.iter().take(parameters).map(part).collect();
    if parts.is_empty() { "all flows".into() } else { parts.join(", ") }
}

/// Each label's place on the axis, and the axis's unit or else its categories.
fn place(labels: &[String]) -> (Vec<f64>, &'static str, Vec<String>) {
    type Reader = fn(&str) -> Option<f64>;
    let readers: [(Reader, &str); 4] = [
        (|text| text.parse().ok().filter(|number: &f64| number.is_finite()), ""),
        (|text| Some(quantity::percentage(text).ok()? * 100.0), " (%)"),
        (|text| Some(quantity::span(text).ok()?.as_millis_f64()), " (ms)"),
        (|text| Some(quantity::rate(text).ok()?.as_bits_per_second() as f64 / 1e6), " (Mbit/s)"),
    ];
    for (read, unit) in readers {
        if let Some(xs) = labels.iter().map(|label| read(label)).collect() {
            return (xs, unit, Vec::new());
        }
    }
    let mut categories = indexmap::IndexSet::new();
    let xs = labels.iter().map(|label| categories.insert_full(label.clone()).0 as f64).collect();
    (xs, "", categories.into_iter().collect())
}
