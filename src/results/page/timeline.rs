//! One port over time: what it delivered over what it could have, and under that the delay.

use super::chart::{Chart, Line, Points, Style};

/// In bits a second, milliseconds and events a second.
#[derive(Default)]
pub struct Timeline {
    /// Words that follow each title, such as "toward server".
    pub place: String,
    pub end: f64,
    pub changes: Vec<f64>,
    pub capacity: Points,
    pub rate: Points,
    pub delay: Points,
    pub marks: Points,
    pub drops: Points,
    pub flow_rates: Vec<(String, Points)>,
    pub flow_delays: Vec<(String, Points)>,
}

impl Timeline {
    pub(super) fn charts(&self) -> Vec<Chart> {
        let chart = |title: &str, unit, lines| Chart {
            end: Some(self.end),
            changes: self.changes.clone(),
            ..Chart::new(format!("{title} {}", self.place).trim(), "time (s)", unit, lines)
        };
        // The total comes first, so that a lone flow is seen in its own colour.
        let lines = |total: &Points, flows: &[(String, Points)], factor| {
            let flows = flows.iter().map(|(name, points)| Line::scaled(name, points, factor));
            let total = Line::scaled("all flows", total, factor).styled(Style::Total);
            Vec::from_iter([total].into_iter().chain(flows))
        };
        let mut rates = lines(&self.rate, &self.flow_rates, 1e-6);
        rates.insert(0, Line::scaled("capacity", &self.capacity, 1e-6).styled(Style::Shaded));
        let rugs =
            [("ECN marks a second", &self.marks, "warn"), ("drops a second", &self.drops, "fail")];
        let rugs = rugs.map(|(name, points, colour)| (Line::scaled(name, points, 1.0), colour));
        let rugs = rugs.into_iter().filter(|(line, _)| line.top() > 0.0).collect();

        let mut delay =
            chart("Delay in the queue", "delay (ms)", lines(&self.delay, &self.flow_delays, 1.0));
        // On a linear axis, a short queue beside a long one would look like none.
        let tops = || delay.lines.iter().map(Line::top).filter(|top| *top > 0.0);
        delay.has_log_y = self.delay.is_empty()
            && tops().fold(0.0, f64::max) > 20.0 * tops().fold(f64::MAX, f64::min);
        let rate = Chart { rugs, ..chart("Delivered rate", "rate (Mbit/s)", rates) };
        [rate, delay].into_iter().filter(|chart| !chart.lines.is_empty()).collect()
    }
}
