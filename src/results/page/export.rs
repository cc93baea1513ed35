//! Each of a page's plots as a file of its own: an SVG for a paper, and its numbers as CSV.

use std::fmt::{self, Write};

use anyhow::Result;
use html_escape::encode_text as escape;

use super::chart::{Chart, Shape};
use super::drawing::{Frame, HEIGHT, WIDTH, colours_of};
use super::labels::{shorten, slug};
use super::{Block, Page, STYLE};
use crate::results::text::csv::as_text;

const LEFT: f64 = 260.0;
const TOP: f64 = 120.0;
const LEGEND_ROW: f64 = 60.0;
const LEGEND_COLUMNS: usize = 2;
const LONGEST_NAME: usize = 56;
/// Drawing programs know no CSS variables, so the colours are written out.
const PLAIN_STYLE: &str = "text{font:44px sans-serif;fill:#1c2128}\
    path{fill:none;stroke-width:4;stroke-linecap:round;stroke-linejoin:round}\
    path.spots{stroke-width:18}path.rules{stroke:#d8dee4;stroke-width:2}\
    path.change{stroke:#59636e;stroke-width:2;stroke-dasharray:12 12}path.band{fill-opacity:.14}";

impl Page {
    /// Each one's name and contents.
    pub fn plot_files(&self) -> Result<Vec<(String, String)>> {
        let mut files = Vec::new();
        let mut add = |chart: &Chart| {
            let title = String::from_iter(slug(&chart.title).chars().take(80));
            let (name, mut svg) = (format!("{:02}-{title}", files.len() / 2 + 1), String::new());
            write_svg(&mut svg, chart, &colours_of(chart, &self.palette))?;
            files.extend([
                (format!("{name}.svg"), svg),
                (format!("{name}.csv"), numbers_of(chart)?),
            ]);
            anyhow::Ok(())
        };
        for block in &self.blocks {
            match block {
                Block::Timeline(timeline) => timeline.charts().iter().try_for_each(&mut add)?,
                Block::Grid(charts) => charts.iter().try_for_each(&mut add)?,
                Block::Wide(chart) => add(chart)?,
                _ => {}
            }
        }
        Ok(files)
    }
}

/// Every point, though the picture is thinned.
fn numbers_of(chart: &Chart) -> Result<String> {
    let mut csv = csv::Writer::from_writer(Vec::new());
    csv.write_record(["line", &chart.x_label, &chart.y_label].map(as_text))?;
    for line in chart.lines.iter().chain(chart.rugs.iter().map(|(line, _)| line)) {
        for &(x, y) in &line.points {
            let x = chart.categories.get(x as usize).map_or(x.to_string(), |name| as_text(name));
            csv.write_record([as_text(&line.name), x, y.to_string()])?;
        }
    }
    Ok(String::from_utf8(csv.into_inner()?)?)
}

fn write_svg(out: &mut String, chart: &Chart, colours: &[&str]) -> fmt::Result {
    let frame = Frame::of(chart);
    let legend_top = HEIGHT + 200.0;
    let rows = chart.lines.len().div_ceil(LEGEND_COLUMNS) as f64;
    let (width, height) = (LEFT + WIDTH + 100.0, TOP + legend_top + rows * LEGEND_ROW);
    write!(
        out,
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {width} {height}\"><style>{PLAIN_STYLE}"
    )?;
    for class in colours.iter().chain(chart.bands.iter().map(|band| &band.colour)) {
        let colour = colour_of(class);
        write!(
            out,
            ".{class}{{stroke:{colour}}}path.fill.{class},path.band.{class},circle.{class}{{fill:{colour}}}"
        )?;
    }
    writeln!(
        out,
        "</style><rect width=\"100%\" height=\"100%\" fill=\"#fff\"/><g transform=\"translate({LEFT} {TOP})\">"
    )?;
    frame.write_curves(out, colours)?;
    let text = |out: &mut String, (x, y): (f64, f64), anchor: &str, text: &str| {
        let text = text.replace(char::is_control, " ");
        writeln!(
            out,
            "<text x=\"{x:.0}\" y=\"{y:.0}\" text-anchor=\"{anchor}\">{}</text>",
            escape(&text)
        )
    };
    text(out, (0.0, -50.0), "start", &chart.title)?;
    text(out, (WIDTH / 2.0, HEIGHT + 125.0), "middle", &chart.x_label)?;
    out.push_str("<g transform=\"rotate(-90)\">");
    text(out, (-HEIGHT / 2.0, 70.0 - LEFT), "middle", &chart.y_label)?;
    out.push_str("</g>");
    for (place, label) in frame.x_ticks() {
        text(out, (place * WIDTH, HEIGHT + 60.0), "middle", &label)?;
    }
    for (place, label) in frame.y.ticks() {
        text(out, (-20.0, (1.0 - place) * HEIGHT + 15.0), "end", &label)?;
    }
    for (place, (line, class)) in chart.lines.iter().zip(colours).enumerate() {
        let x = (place % LEGEND_COLUMNS) as f64 * WIDTH / LEGEND_COLUMNS as f64;
        let y = legend_top + (place / LEGEND_COLUMNS) as f64 * LEGEND_ROW;
        text(out, (x + 35.0, y + 15.0), "start", &shorten(&line.name, LONGEST_NAME))?;
        let dots = line.points.iter().filter(|_| chart.shape == Shape::Dots);
        let dots =
            dots.map(|&(x, y)| (frame.x.place(x) * WIDTH, (1.0 - frame.y.place(y)) * HEIGHT));
        for (x, y) in dots.chain([(x, y)]) {
            writeln!(out, "<circle class=\"{class}\" cx=\"{x:.0}\" cy=\"{y:.0}\" r=\"14\"/>")?;
        }
    }
    out.write_str("</g></svg>\n")
}

/// As the page's light theme has it.
fn colour_of(class: &str) -> &'static str {
    let after = STYLE.split_once(&format!("--{class}:")).map(|(_, rest)| rest);
    after.and_then(|rest| rest.split([';', '}']).next()).unwrap_or("#000")
}
