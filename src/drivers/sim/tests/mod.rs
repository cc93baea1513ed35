mod auto;
mod disciplines;
mod engine;
mod linux;
mod papers;

use std::ops::Range;

use super::sweep;
use crate::config::Document;
use crate::config::scenario::sweep::Sweep;
use crate::net::units::Span;
use crate::results::{Point, Quantity};

/// Runs a scenario with `settings` applied, of which those with a comma or a range are swept.
fn run(text: &str, settings: &[&str], series_step: Option<Span>) -> anyhow::Result<Vec<Point>> {
    let mut document = Document::parse("test.toml", text.into())?;
    let (swept, set): (Vec<&str>, Vec<&str>) =
        settings.iter().partition(|setting| setting.contains(',') || setting.contains(".."));
    set.iter().try_for_each(|setting| document.set_arguments(&[setting.to_string()]))?;
    let sweep = Sweep::read(document, &swept.iter().map(ToString::to_string).collect::<Vec<_>>())?;
    sweep::run(&sweep, 0..sweep.points(), |_| series_step, || {})
}

fn figure(point: &Point, name: &str) -> f64 {
    point.mean.summary[name]
}

/// A quantity of a flow or a port, in each sample between two times.
fn samples(point: &Point, wanted: Quantity, of: &str, seconds: Range<f64>) -> Vec<f64> {
    let mut lines = point.mean.series.iter();
    let (.., samples) =
        lines.find(|(quantity, name, _)| (*quantity, *name) == (wanted, of)).unwrap();
    samples.iter().filter(|(time, _)| seconds.contains(time)).map(|(_, value)| *value).collect()
}

fn windows(point: &Point, flow: &str, seconds: Range<f64>) -> Vec<f64> {
    samples(point, Quantity::Window, flow, seconds)
}

fn extremes(values: &[f64]) -> (f64, f64) {
    values
        .iter()
        .fold((f64::MAX, f64::MIN), |(low, high), &value| (low.min(value), high.max(value)))
}
