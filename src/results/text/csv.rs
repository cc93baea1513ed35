//! Figures and time series as CSV.

use std::io::Write;

use anyhow::Result;

use crate::results::{Metrics, Point, Series};

const SAMPLE_COLUMNS: [&str; 4] = ["quantity", "name", "time_s", "value"];

/// A row for each point's total and each of its flows, with a confidence interval beside each figure.
pub fn write_figures(points: &[Point], with_header: bool, out: impl Write) -> Result<()> {
    let metrics = || points.iter().take(1).flat_map(|first| first.mean.summary.keys());
    let figures = metrics().flat_map(|name| [name.to_string(), format!("{name}_ci95")]);
    let row = |name: &str, mean: &Metrics, ci95: Option<&Metrics>| {
        let values =
            metrics().flat_map(|metric| [mean.get(metric), ci95.and_then(|it| it.get(metric))]);
        let cell = |value: Option<&f64>| value.filter(|it| it.is_finite()).map(f64::to_string);
        Vec::from_iter(
            [as_text(name)].into_iter().chain(values.map(cell).map(Option::unwrap_or_default)),
        )
    };
    let header = with_header.then(|| ["flow".into()].into_iter().chain(figures).collect());
    write_points(points, header, out, |Point { mean, ci95, .. }| {
        let flows = mean
            .flows
            .iter()
            .map(|(name, it)| row(name, it, ci95.as_ref().map(|it| &it.flows[name])));
        [row("total", &mean.summary, ci95.as_ref().map(|it| &it.summary))].into_iter().chain(flows)
    })
}

/// A row for each sample.
pub fn write_series(points: &[Point], with_header: bool, out: impl Write) -> Result<()> {
    let header = with_header.then(|| SAMPLE_COLUMNS.map(Into::into).into());
    write_points(points, header, out, |point| sample_rows(&point.mean.series))
}

/// As [`write_series`], for the series of a recording.
pub fn write_samples(series: &Series, out: impl Write) -> Result<()> {
    let mut csv = csv::Writer::from_writer(out);
    csv.write_record(SAMPLE_COLUMNS)?;
    sample_rows(series).try_for_each(|cells| csv.write_record(cells))?;
    Ok(csv.flush()?)
}

/// Each row starts with its point's parameters. A live one ends with whether knee fell behind.
fn write_points<'a, Rows: Iterator<Item = Vec<String>>>(
    points: &'a [Point],
    header: Option<Vec<String>>,
    out: impl Write,
    rows_of: impl Fn(&'a Point) -> Rows,
) -> Result<()> {
    let mut csv = csv::Writer::from_writer(out);
    if let Some((first, header)) = points.first().zip(header) {
        let keys = first.parameters.keys().map(|key| as_text(key));
        csv.write_record(
            keys.chain(header).chain(first.mean.fell_behind.map(|_| "fell_behind".into())),
        )?;
    }
    for point in points {
        let cell = |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), as_text);
        for row in rows_of(point) {
            let fell_behind = point.mean.fell_behind.map(|it| it.to_string());
            csv.write_record(point.parameters.values().map(cell).chain(row).chain(fell_behind))?;
        }
    }
    Ok(csv.flush()?)
}

fn sample_rows(series: &Series) -> impl Iterator<Item = Vec<String>> {
    series.iter().flat_map(|(quantity, name, samples)| {
        samples.iter().map(move |(time, value)| {
            vec![<&str>::from(quantity).into(), as_text(name), time.to_string(), value.to_string()]
        })
    })
}

/// A spreadsheet would run a cell that starts as a formula does.
pub fn as_text(text: &str) -> String {
    let guard = if text.starts_with(['=', '+', '-', '@', '\t', '\r']) { "'" } else { "" };
    format!("{guard}{text}")
}
