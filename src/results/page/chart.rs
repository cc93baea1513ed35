//! What a chart shows.

use super::axis::Axis;
use super::palette::COLOURS;

pub type Points = Vec<(f64, f64)>;

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    /// In the colour that goes with its name.
    Coloured,
    /// The sum of the others, in black.
    Total,
    /// Behind the others. Each value holds for the time up to its own.
    Shaded,
    /// Each point stands alone, in the colour of this class.
    Spots(&'static str),
}

pub struct Line {
    pub name: String,
    pub points: Points,
    pub style: Style,
    /// Strokes that show each point's spread, each from one place to another.
    pub whiskers: Vec<[(f64, f64); 2]>,
}

impl Line {
    pub fn new(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let points = points.into_iter().filter(|(x, y)| x.is_finite() && y.is_finite()).collect();
        Self { name: name.into(), points, style: Style::Coloured, whiskers: Vec::new() }
    }

    pub fn scaled(name: &str, points: &[(f64, f64)], factor: f64) -> Self {
        Self::new(name, points.iter().map(|&(x, y)| (x, y * factor)))
    }

    pub fn styled(self, style: Style) -> Self {
        Self { style, ..self }
    }

    pub fn top(&self) -> f64 {
        self.points.iter().fold(0.0, |top, point| point.1.max(top))
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Shape {
    /// The points are in the order of x.
    #[default]
    Curve,
    /// They are in the order of time, which neither axis shows.
    Orbit,
    /// Each is a run of its own.
    Dots,
}

/// A stretch of time that is shaded, or with no length a line.
#[derive(Clone)]
pub struct Band {
    pub times: [f64; 2],
    pub number: usize,
    pub colour: &'static str,
}

#[derive(Default)]
pub struct Chart {
    pub title: String,
    pub x_label: String,
    pub y_label: String,
    pub lines: Vec<Line>,
    pub shape: Shape,
    /// Names for x = 0, 1, 2..., where the axis is not a number.
    pub categories: Vec<String>,
    pub has_log_x: bool,
    pub has_log_y: bool,
    /// For charts that share a time axis: where it ends, and when the path changed.
    pub end: Option<f64>,
    pub changes: Vec<f64>,
    pub bands: Vec<Band>,
    /// For one of many.
    pub is_low: bool,
    /// Events each second, in strips under the plot, each with the class of its colour.
    pub rugs: Vec<(Line, &'static str)>,
}

impl Chart {
    pub fn new(title: &str, x_label: &str, y_label: &str, mut lines: Vec<Line>) -> Self {
        lines.retain(|line| !line.points.is_empty());
        let mut coloured = 0;
        lines.retain(|line| {
            coloured += usize::from(line.style == Style::Coloured);
            line.style != Style::Coloured || coloured <= COLOURS.len()
        });
        let title = match coloured > COLOURS.len() {
            true => format!("{title} (the first {} of {coloured})", COLOURS.len()),
            false => title.into(),
        };
        Self { title, x_label: x_label.into(), y_label: y_label.into(), lines, ..Self::default() }
    }

    pub fn has_content(&self) -> bool {
        self.lines.iter().any(|line| line.top() > 0.0)
    }

    pub fn x_axis(&self) -> Axis {
        let (left, right) = self.extent(|point| point.0, self.has_log_x);
        match self.end {
            _ if self.has_log_x => Axis::logarithmic(left, right),
            _ if !self.categories.is_empty() => {
                Axis::linear(-0.5, self.categories.len() as f64 - 0.5)
            }
            Some(end) => Axis::linear(0.0, end),
            None if (0.0..right / 2.0).contains(&left) => Axis::from_zero(right),
            None => Axis::linear(left - (right - left) * 0.03, right + (right - left) * 0.03),
        }
    }

    pub fn y_axis(&self) -> Axis {
        let (bottom, top) = self.extent(|point| point.1, self.has_log_y);
        match self.has_log_y {
            true => Axis::logarithmic(bottom.max(top / 1e4), top),
            // A line at the very top would lie on the frame.
            false if self.end.is_some() => Axis::linear(0.0, top * 1.06),
            false => Axis::from_zero(top),
        }
    }

    fn extent(&self, pick: fn(&(f64, f64)) -> f64, is_logarithmic: bool) -> (f64, f64) {
        let points = self
            .lines
            .iter()
            .flat_map(|line| line.points.iter().chain(line.whiskers.as_flattened()));
        let values =
            points.map(pick).filter(|value| value.is_finite() && (*value > 0.0 || !is_logarithmic));
        let extent = values.map(|value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        extent.unwrap_or((0.0, 1.0))
    }
}
