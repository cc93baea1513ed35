//! Simulated against live, with a panel for the throughput and one for the RTT.

use anyhow::Result;
use plotters::prelude::*;

use super::Compared;
use crate::report::{FONT, PALETTE};

const SIZE: (u32, u32) = (960, 460);
const KINDS: [(&str, &str); 6] = [
    ("plain", "a queue alone"),
    ("loss", "random loss"),
    ("reorder", "reordering"),
    ("outage", "outages"),
    ("trace", "a trace"),
    ("twice", "two bottlenecks"),
];

pub fn draw(all: &[Compared], path: &str) -> Result<()> {
    let whole = SVGBackend::new(path, SIZE).into_drawing_area();
    whole.fill(&WHITE)?;
    let (left, right) = whole.split_horizontally(SIZE.0 / 2);
    panel(&left, "Throughput (Mbit/s)", all, |run| run.mbit)?;
    panel(&right, "Mean RTT (ms)", all, |run| run.rtt_ms)?;
    Ok(whole.present()?)
}

fn panel(
    area: &DrawingArea<SVGBackend<'_>, plotters::coord::Shift>,
    title: &str,
    all: &[Compared],
    pick: fn(&Compared) -> [f64; 2],
) -> Result<()> {
    let values = || all.iter().flat_map(pick);
    let (low, high) = (values().fold(f64::MAX, f64::min) / 1.4, values().fold(0.0, f64::max) * 1.4);
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, 19))
        .margin(12)
        .x_label_area_size(44)
        .y_label_area_size(54)
        .build_cartesian_2d((low..high).log_scale(), (low..high).log_scale())?;
    let label = |value: &f64| format!("{value:.0}");
    let mut mesh = chart.configure_mesh();
    mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.1)).label_style((FONT, 14));
    mesh.x_desc("live")
        .y_desc("simulated")
        .x_label_formatter(&label)
        .y_label_formatter(&label)
        .draw()?;
    let band = [
        (low, low * 1.1),
        (high / 1.1, high),
        (high, high),
        (high, high * 0.9),
        (low / 0.9, low),
        (low, low),
    ];
    chart.draw_series([Polygon::new(band, BLACK.mix(0.12))])?;
    for ((kind, name), colour) in KINDS.into_iter().zip(PALETTE) {
        let dot = |run: &Compared| {
            let ([simulated, live], filled) = (pick(run), !run.scenario.is_tuned_on);
            Circle::new(
                (live, simulated),
                3,
                ShapeStyle { color: colour.mix(0.85), filled, stroke_width: 1 },
            )
        };
        let dots = all.iter().filter(|run| run.scenario.kind == kind).map(dot);
        chart
            .draw_series(dots)?
            .label(name)
            .legend(move |point| Circle::new(point, 3, colour.filled()));
    }
    Ok(chart
        .configure_series_labels()
        .position(SeriesLabelPosition::LowerRight)
        .label_font((FONT, 14))
        .draw()?)
}
