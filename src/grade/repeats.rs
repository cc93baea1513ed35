//! One case's several runs, taken together.

use super::judgement::Judgement;
use super::{Baseline, Graded, Verdict};
use crate::results::spread_of;

impl<'a> Graded<'a> {
    /// The figures are the medians. The verdict and the plots are those of the middle run, or of the
    /// worse of two. A run that could not be judged counts only if none could.
    pub fn of_repeats(mut runs: Vec<Self>, baseline: &Baseline) -> Option<Self> {
        if runs.len() == 1 {
            return runs.pop();
        }
        runs.sort_by_key(|run| run.judgement.verdict);
        let repeats = Vec::from_iter(runs.iter().map(|run| run.judgement.clone()));
        let judged = repeats.iter().filter(|run| run.verdict != Verdict::Skip).count();
        let mut middle = Self { repeats, ..runs.into_iter().nth(judged / 2)? };
        let medians = (0..middle.judgement.values.len()).map(|figure| middle.spread(figure)[1]);
        middle.judgement.values = medians.collect();
        middle.judgement.sentence += &format!(" That was one of {} runs.", middle.repeats.len());
        if let Some(disagreement) = disagreement(&middle.repeats) {
            middle.judgement.sentence += &format!(" The verdicts disagreed: {disagreement}.");
        }
        middle.regressions = baseline.regressions(middle.case, &middle.judgement);
        Some(middle)
    }

    /// The least, the median and the most of the figure at this place.
    pub fn spread(&self, figure: usize) -> [f64; 3] {
        spread_of(&Vec::from_iter(self.repeats.iter().map(|run| run.values[figure])))
    }

    /// With its range, if it was measured more than once.
    pub fn shown(&self, place: usize) -> String {
        let figure = &self.case.rules.figures[place];
        let ([least, _, most], value) =
            (self.spread(place), figure.shown(self.judgement.values[place]));
        match least.is_nan() {
            true => value,
            false => format!("{value} ({} to {})", figure.shown(least), figure.shown(most)),
        }
    }
}

fn disagreement(sorted: &[Judgement]) -> Option<String> {
    let alike = sorted.chunk_by(|a, b| a.verdict == b.verdict);
    let counts = Vec::from_iter(
        alike.map(|runs| format!("{} {}", runs.len(), <&str>::from(runs[0].verdict))),
    );
    (counts.len() > 1).then(|| counts.join(", "))
}
