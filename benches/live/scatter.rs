//! Throughput against delay, as panels of dots, for the manual.

use anyhow::Result;
use plotters::prelude::*;

use crate::report::{FONT, PALETTE};

const PANEL: (u32, u32) = (400, 380);

pub struct Scatter<'a> {
    pub axes: [&'a str; 2],
    /// knee's own is first.
    pub rivals: &'a [&'a str],
    /// Each with its caption.
    pub panels: Vec<(String, Vec<Dot>)>,
}

pub struct Dot {
    pub rival: usize,
    pub delay_ms: f64,
    pub percent: f64,
    pub filled: bool,
}

impl Scatter<'_> {
    pub fn draw(&self, path: &str) -> Result<()> {
        let size = (PANEL.0 * self.panels.len() as u32, PANEL.1);
        let whole = SVGBackend::new(path, size).into_drawing_area();
        whole.fill(&WHITE)?;
        let areas = whole.split_evenly((1, self.panels.len()));
        for (area, (caption, dots)) in areas.iter().zip(&self.panels) {
            let place = |dot: &Dot| (dot.delay_ms.max(0.1), dot.percent);
            let [(left, bottom), (right, top)] = [f64::min, f64::max].map(|pick| {
                let all = dots.iter().map(place);
                all.reduce(|a, b| (pick(a.0, b.0), pick(a.1, b.1))).unwrap_or_default()
            });
            let mut chart = ChartBuilder::on(area)
                .caption(caption, (FONT, 19))
                .margin(12)
                .x_label_area_size(44)
                .y_label_area_size(54)
                .build_cartesian_2d(
                    (left / 1.5..right * 1.5).log_scale(),
                    bottom - 2.0..top + 1.0,
                )?;
            chart
                .configure_mesh()
                .max_light_lines(0)
                .bold_line_style(BLACK.mix(0.1))
                .label_style((FONT, 14))
                .x_desc(self.axes[0])
                .y_desc(self.axes[1])
                .x_label_formatter(&|x| format!("{}", (x * 100.0).round() / 100.0))
                .y_label_formatter(&|y| format!("{y:.0}"))
                .draw()?;
            for (rival, name) in self.rivals.iter().enumerate().rev() {
                let colour = PALETTE[rival];
                let circle = |dot: &Dot| {
                    let style =
                        ShapeStyle { color: colour.mix(0.8), filled: dot.filled, stroke_width: 1 };
                    Circle::new(place(dot), 3, style)
                };
                let own = dots.iter().filter(|dot| dot.rival == rival);
                let key = move |point| Circle::new(point, 3, colour.filled());
                chart.draw_series(own.map(circle))?.label(*name).legend(key);
            }
            let mut legend = chart.configure_series_labels();
            legend.position(SeriesLabelPosition::LowerRight).label_font((FONT, 14)).draw()?;
        }
        Ok(whole.present()?)
    }
}
