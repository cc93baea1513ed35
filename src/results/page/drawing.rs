//! A chart as HTML. The curves are SVG that stretches, and the words are HTML that does not, so
//! that it can be read at any width.

use std::fmt::{self, Write};

use html_escape::{encode_double_quoted_attribute as attribute, encode_text as escape};

use super::axis::Axis;
use super::chart::{Band, Chart, Line, Points, Shape, Style};
use super::labels::{shorten, slug};
use super::palette::Palette;

use crate::results::text::table::figure;

pub const WIDTH: f64 = 3000.0;
pub const HEIGHT: f64 = 1000.0;
const SVG: &str =
    "<svg viewBox=\"0 0 3000 1000\" preserveAspectRatio=\"none\" aria-hidden=\"true\">";
/// A longer line is thinned to about this many points, by keeping each stretch's extremes.
const MOST_POINTS: usize = 1500;
const HOVER_COLUMNS: u32 = 80;
const RUG_COLUMNS: usize = 600;
const LONGEST_NAME: usize = 56;
const MOST_CATEGORIES: usize = 8;
const MOST_NUMBERED: usize = 12;

pub struct Frame<'a> {
    chart: &'a Chart,
    pub x: Axis,
    pub y: Axis,
}

pub fn draw(out: &mut impl Write, chart: &Chart, palette: &Palette) -> fmt::Result {
    let frame = Frame::of(chart);
    let colours = colours_of(chart, palette);
    let lines = || chart.lines.iter().zip(colours.iter().copied());

    writeln!(out, "<figure id=\"{}\">", slug(&chart.title))?;
    let (title, unit) = (escape(&chart.title), escape(&chart.y_label));
    write!(out, "<figcaption>{title} <small>{unit}</small></figcaption><div class=\"legend\">")?;
    for (line, colour) in lines().chain(chart.rugs.iter().map(|(line, colour)| (line, *colour))) {
        let name = shorten(&line.name, LONGEST_NAME);
        write!(out, "<span><i class=\"key {colour}\"></i>{}</span>", escape(&name))?;
    }
    write!(out, "</div>\n<div class=\"plot{}\">{SVG}", if chart.is_low { " low" } else { "" })?;
    frame.write_curves(out, &colours)?;
    out.write_str("</svg>")?;
    for (place, label) in frame.y.ticks() {
        let top = 100.0 - place * 100.0;
        write!(out, "<span class=\"y\" style=\"top:{top:.1}%\">{label}</span>")?;
    }
    let bands = chart.bands.iter().map(|band| (&band.times[0], band.number));
    let numbered = chart.changes.iter().zip(1..).chain(bands);
    for (time, number) in
        numbered.filter(|_| chart.changes.len() + chart.bands.len() <= MOST_NUMBERED)
    {
        let left = frame.x.place(*time) * 100.0;
        write!(out, "<span class=\"n\" style=\"left:{left:.1}%\">({number})</span>")?;
    }
    match chart.shape {
        Shape::Curve => frame.write_hover(out)?,
        Shape::Dots => {
            lines().try_for_each(|(line, colour)| frame.write_dots(out, line, colour))?
        }
        Shape::Orbit => {}
    }
    out.write_str("</div>\n")?;
    chart.rugs.iter().try_for_each(|(line, colour)| frame.write_rug(out, line, colour))?;
    frame.write_x_axis(out)?;
    out.write_str("</figure>\n")
}

/// The class of each line.
pub fn colours_of(chart: &Chart, palette: &Palette) -> Vec<&'static str> {
    let coloured = chart.lines.iter().filter(|line| line.style == Style::Coloured);
    let mut own = palette.for_chart(&Vec::from_iter(coloured.map(|line| &*line.name))).into_iter();
    let colour = |line: &Line| match line.style {
        Style::Coloured => own.next().unwrap_or_default(),
        Style::Total => "ink",
        Style::Shaded => "shade",
        Style::Spots(colour) => colour,
    };
    chart.lines.iter().map(colour).collect()
}

impl<'a> Frame<'a> {
    pub fn of(chart: &'a Chart) -> Self {
        Self { chart, x: chart.x_axis(), y: chart.y_axis() }
    }

    /// All that is drawn within the axes, in units of [`WIDTH`] and [`HEIGHT`].
    pub fn write_curves(&self, out: &mut impl Write, colours: &[&str]) -> fmt::Result {
        self.chart.bands.iter().try_for_each(|band| self.write_band(out, band))?;
        let mut lines = self.chart.lines.iter().zip(colours);
        lines.try_for_each(|(line, colour)| self.write_line(out, line, colour))?;
        self.write_rules(out)
    }

    fn at(&self, (x, y): (f64, f64)) -> String {
        format!("{:.0} {:.0}", self.x.place(x) * WIDTH, (1.0 - self.y.place(y)) * HEIGHT)
    }

    fn write_line(&self, out: &mut impl Write, line: &Line, colour: &str) -> fmt::Result {
        let points = thinned(&line.points);
        if line.style == Style::Shaded {
            write!(out, "<path class=\"fill {colour}\" d=\"M0 {HEIGHT}")?;
            for (x, y) in points {
                let (left, top) = (self.x.place(x) * WIDTH, (1.0 - self.y.place(y)) * HEIGHT);
                write!(out, "V{top:.0}H{left:.0}")?;
            }
            return write!(out, "V{HEIGHT}\"/>");
        }
        let (spots, longest_gap) = match line.style {
            Style::Spots(_) => ("spots ", f64::NEG_INFINITY),
            _ => ("", self.longest_gap(&line.points)),
        };
        write!(out, "<path class=\"{spots}{colour}\" d=\"")?;
        let mut last = None;
        for point in points {
            match last.replace(point.0).is_some_and(|last| point.0 - last <= longest_gap) {
                true => write!(out, "L{}", self.at(point))?,
                // A stroke of no length shows a point that stands alone.
                false => write!(out, "M{}h0", self.at(point))?,
            }
        }
        for [from, to] in &line.whiskers {
            write!(out, "M{}L{}", self.at(*from), self.at(*to))?;
        }
        out.write_str("\"/>")
    }

    fn write_band(&self, out: &mut impl Write, Band { times, colour, .. }: &Band) -> fmt::Result {
        let [left, right] = times.map(|time| self.x.place(time) * WIDTH);
        write!(out, "<path class=\"band {colour}\" d=\"M{left:.0} 0V{HEIGHT}H{right:.0}V0Z\"/>")
    }

    /// A time series is not drawn across a stretch in which nothing was measured.
    fn longest_gap(&self, points: &[(f64, f64)]) -> f64 {
        let Some(end) = self.chart.end else { return f64::INFINITY };
        let mut gaps: Vec<f64> = points.windows(2).map(|pair| pair[1].0 - pair[0].0).collect();
        gaps.sort_by(f64::total_cmp);
        gaps.get(gaps.len() / 2).map_or(0.0, |usual| usual * 3.0).max(end / 100.0)
    }

    fn write_rules(&self, out: &mut impl Write) -> fmt::Result {
        out.write_str("<path class=\"rules\" d=\"")?;
        for (place, _) in self.y.ticks() {
            write!(out, "M0 {:.0}H{WIDTH}", (1.0 - place) * HEIGHT)?;
        }
        for (place, _) in self.x_ticks() {
            write!(out, "M{:.0} 0V{HEIGHT}", place * WIDTH)?;
        }
        out.write_str("\"/><path class=\"change\" d=\"")?;
        for time in &self.chart.changes {
            write!(out, "M{:.0} 0V{HEIGHT}", self.x.place(*time) * WIDTH)?;
        }
        out.write_str("\"/>")
    }

    /// Columns that each show the samples nearest to their middle.
    fn write_hover(&self, out: &mut impl Write) -> fmt::Result {
        let lines = self.chart.lines.iter().chain(self.chart.rugs.iter().map(|(line, _)| line));
        let nearest = |line: &Line, x: f64| {
            let next = line.points.partition_point(|point| point.0 < x);
            let around = line.points[next.saturating_sub(1)..].iter().take(2);
            around.min_by(|a, b| (a.0 - x).abs().total_cmp(&(b.0 - x).abs())).copied()
        };
        out.write_str("<div class=\"hover\">")?;
        for column in 0..HOVER_COLUMNS {
            let place = (f64::from(column) + 0.5) / f64::from(HOVER_COLUMNS);
            let middle = self.x.value_at(place);
            let found = lines.clone().filter_map(|line| Some((line, nearest(line, middle)?)));
            let found = found.filter(|(_, (x, _))| (self.x.place(*x) - place).abs() < 0.02);
            let (mut text, mut shown) = (String::new(), None);
            for (line, (x, y)) in found {
                if shown.replace(figure(x)) != Some(figure(x)) {
                    writeln!(text, "{}: {}", self.chart.x_label, figure(x))?;
                }
                writeln!(text, "  {}: {}", shorten(&line.name, LONGEST_NAME), figure(y))?;
            }
            match text.is_empty() {
                true => out.write_str("<i></i>")?,
                false => {
                    write!(out, "<i class=\"{}\" data-v=\"{}\"></i>", side(place), tip(&text))?
                }
            }
        }
        out.write_str("</div>")
    }

    fn write_dots(&self, out: &mut impl Write, line: &Line, colour: &str) -> fmt::Result {
        let Chart { x_label, y_label, categories, .. } = self.chart;
        for &(x, y) in &thinned(&line.points) {
            let shown = categories.get(x as usize).cloned().unwrap_or_else(|| figure(x));
            let text = tip(&format!("{}\n{x_label}: {shown}\n{y_label}: {}", line.name, figure(y)));
            let (left, top) = (self.x.place(x), 1.0 - self.y.place(y));
            let style = format!("left:{:.2}%;top:{:.2}%", left * 100.0, top * 100.0);
            let side = side(left);
            write!(
                out,
                "<i class=\"dot {colour} {side}\" style=\"{style}\" data-v=\"{text}\"></i>"
            )?;
        }
        Ok(())
    }

    /// A bar wherever anything happened. The fewest events still show, and more are taller.
    fn write_rug(&self, out: &mut impl Write, line: &Line, colour: &str) -> fmt::Result {
        let mut columns = [0f64; RUG_COLUMNS];
        for &(x, y) in &line.points {
            let column = &mut columns[(self.x.place(x) * (RUG_COLUMNS - 1) as f64) as usize];
            *column = column.max(y);
        }
        write!(out, "<div class=\"rug\">{SVG}<path class=\"{colour}\" d=\"")?;
        let top = line.top();
        for (column, most) in columns.into_iter().enumerate().filter(|(_, most)| *most > 0.0) {
            let x = column as f64 * WIDTH / (RUG_COLUMNS - 1) as f64;
            write!(out, "M{x:.0} {HEIGHT}V{:.0}", 0.7 * HEIGHT * (1.0 - most / top))?;
        }
        out.write_str("\"/></svg></div>\n")
    }

    pub fn x_ticks(&self) -> Vec<(f64, String)> {
        let names = &self.chart.categories;
        if names.is_empty() {
            return self.x.ticks();
        }
        let named = names.iter().zip(0..).step_by(names.len().div_ceil(MOST_CATEGORIES));
        named.map(|(name, x)| (self.x.place(f64::from(x)), shorten(name, 24))).collect()
    }

    fn write_x_axis(&self, out: &mut impl Write) -> fmt::Result {
        let ticks = self.x_ticks();
        let words = if self.chart.categories.is_empty() { "" } else { " words" };
        write!(out, "<div class=\"ticks{words}\" style=\"--w:{}%\">", 96 / ticks.len().max(1))?;
        for (place, label) in ticks {
            let (left, label) = (place * 100.0, escape(&label));
            write!(out, "<span class=\"x\" style=\"left:{left:.1}%\">{label}</span>")?;
        }
        writeln!(out, "</div><div class=\"axis\">{}</div>", escape(&self.chart.x_label))
    }
}

/// On the right half, values appear to the left of the pointer.
fn side(place: f64) -> &'static str {
    if place > 0.5 { "r" } else { "l" }
}

fn tip(text: &str) -> String {
    attribute(text.trim_end()).replace('\n', "&#10;")
}

fn thinned(points: &[(f64, f64)]) -> Points {
    if points.len() <= MOST_POINTS {
        return points.into();
    }
    let extremes = |stretch: &[(f64, f64)]| {
        let by_height = |a: &usize, b: &usize| stretch[*a].1.total_cmp(&stretch[*b].1);
        let [low, high] =
            [(0..stretch.len()).min_by(by_height), (0..stretch.len()).max_by(by_height)]
                .map(Option::unwrap_or_default);
        [stretch[low.min(high)], stretch[low.max(high)]]
    };
    points.chunks(points.len().div_ceil(MOST_POINTS / 2)).flat_map(extremes).collect()
}
