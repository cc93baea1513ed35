//! From a trial to a verdict and a sentence.

use super::case::Case;
use super::figure::{self, Figure, Limit};
use super::measure::{Measure, SourceInterval};
use super::origin::SUBJECT;
use super::trial::{Sample, Trial};
use super::verdict::Verdict;
use crate::net::units::format_bit_rate;
use crate::results::text::table::rounded;

/// The program must last for this much of each figure's time.
const LEAST_COVERED: f64 = 0.8;
/// One that has been silent for so many seconds at the end has stopped.
const SILENCE: f64 = 2.0;
/// The probe's best rate is over so many samples.
const BEST_OVER: usize = 5;
/// And the rate that it keeps up is over so many.
const KEPT_OVER: usize = 20;

#[derive(Clone)]
pub struct Judgement {
    pub verdict: Verdict,
    /// False if it was skipped because the case is not for such a program.
    pub applies: bool,
    pub sentence: String,
    /// One for each figure.
    pub values: Vec<f64>,
}

/// What the probe showed of the program.
pub struct ProbeResult {
    pub downloads: bool,

    /// Seen from the side that sends the data.
    trial: Trial,
}

impl ProbeResult {
    pub fn of(mut trial: Trial) -> Self {
        let bytes =
            |samples: &[Sample]| samples.last().map_or(0, |last| last.tallies[0].sent_bytes());
        let downloads = bytes(&trial.samples_back) > bytes(&trial.samples);
        if downloads {
            std::mem::swap(&mut trial.samples, &mut trial.samples_back);
        }
        Self { downloads, trial }
    }

    /// In bits a second.
    fn best_rate_over(&self, samples: usize) -> f64 {
        let rate = |run: &[Sample]| {
            SourceInterval::new([&run[0], &run[samples]], |_| true).bits_per_second()
        };
        self.trial.samples.windows(samples + 1).map(rate).fold(0.0, f64::max)
    }

    /// A sender that cannot fill a line builds no queue there and starves nobody, whatever its control.
    pub fn discount(&self, case: &Case, judgement: &mut Judgement) {
        let (kept, needed) = (self.best_rate_over(KEPT_OVER), case.rules.fills_at);
        if judgement.verdict == Verdict::Pass
            && needed.is_some_and(|rate| kept < rate.as_bits_per_second() as f64)
        {
            judgement.withhold(&format!(
                "it cannot fill this line, since it kept up only {} on a roomy path",
                format_bit_rate(kept)
            ));
        }
    }

    /// A stack may send only one in 20 s, and that before the clock starts at its first data.
    fn has_sent_scone(&self) -> bool {
        self.trial.samples.last().is_some_and(|last| last.port.counters.scone_packets > 0)
    }

    /// Why the case need not be run, if it need not.
    pub fn excuse_from(&self, case: &Case) -> Option<Judgement> {
        let needed = case.rules.needs_rate.as_bits_per_second() as f64;
        let best = self.best_rate_over(BEST_OVER);
        let applies = best < needed;
        let sentence = if applies {
            let [best, needed] = [best, needed].map(format_bit_rate);
            format!(
                "It sent too little to judge: at most {best} on a roomy path, where this case needs {needed}."
            )
        } else {
            let share = |needs: Measure| needs.of(&self.trial, SUBJECT, 0.0..f64::INFINITY);
            let lacking = match case.rules.needs? {
                Measure::Scone if self.has_sent_scone() => return None,
                Measure::Scone => "SCONE packets",
                needs if share(needs) >= 50.0 => return None,
                Measure::Ect1 => "ECT(1)",
                _ => "ECT",
            };
            format!("It does not apply, since the program does not send {lacking}.")
        };
        Some(Judgement { applies, ..Judgement::unmeasured(case, Verdict::Skip, sentence) })
    }
}

impl Judgement {
    pub fn unmeasured(case: &Case, verdict: Verdict, sentence: String) -> Self {
        Self { verdict, applies: true, sentence, values: vec![f64::NAN; case.rules.figures.len()] }
    }

    fn withhold(&mut self, reason: &str) {
        self.verdict = Verdict::Skip;
        self.sentence = format!("{}; but {reason}.", self.sentence.trim_end_matches('.'));
    }

    /// Whether it should have been judged, and was not.
    pub fn is_wanting(&self) -> bool {
        self.applies && self.verdict == Verdict::Skip
    }

    pub fn of(case: &Case, trial: &Trial) -> Self {
        let mut judgement =
            Self::of_early_end(case, trial).unwrap_or_else(|| Self::of_figures(case, trial));
        if judgement.verdict == Verdict::Pass
            && let Some(figure) = case.rules.figures.iter().find(|figure| figure.is_ramping(trial))
        {
            judgement.withhold(&format!(
                "the figure \"{}\" was still rising toward its limit",
                figure.name
            ));
        }
        // The limits for failing are so far from sound behaviour that lateness cannot explain one.
        if trial.fell_behind && judgement.verdict == Verdict::Fail {
            judgement.sentence += " knee fell behind in this run.";
        } else if trial.fell_behind {
            let sentence = "knee fell behind, so the run measures this machine: try fewer --jobs.";
            judgement = Self::unmeasured(case, Verdict::Skip, sentence.into());
        }
        judgement
    }

    fn of_early_end(case: &Case, trial: &Trial) -> Option<Self> {
        let (ended, figures) = (trial.subject_end(), &case.rules.figures);
        let needed = figures.iter().map(|Figure { during, .. }| {
            during.start + LEAST_COVERED * (during.end - during.start)
        });
        let needed = needed.fold(0.0, f64::max);
        let mut subjects = (0..trial.sources.len()).filter(|&source| trial.is_subject(source));
        let last_heard = |source| {
            let has_sent = |pair: &&[Sample]| {
                SourceInterval::new([&pair[0], &pair[1]], |other| other == source).arrivals() > 0.0
            };
            trial.samples.windows(2).rfind(has_sent).map_or(0.0, |pair| pair[1].port.time_s)
        };
        let heard = subjects.clone().map(last_heard).fold(f64::INFINITY, f64::min);
        // After an outage, silence is the very thing that is measured.
        let has_outage = case.scenario.ever(|port| port.line.faults.is_down);
        let lasts = rounded(case.scenario.duration.as_secs_f64());
        let too_little = |what: &str, time| {
            let sentence = format!(
                "It sent too little to judge: {what} after {} s of {lasts}.",
                rounded(time)
            );
            (Verdict::Skip, sentence)
        };
        let (verdict, sentence) = if subjects.any(|source| trial.sources[source].has_failed) {
            (Verdict::Warn, format!("The program ended with an error after {} s.", rounded(ended)))
        } else if ended < needed {
            too_little("it ended", ended)
        } else if heard < ended - SILENCE && !has_outage {
            too_little("nothing came", heard)
        } else {
            return None;
        };
        Some(Self::unmeasured(case, verdict, sentence))
    }

    fn of_figures(case: &Case, trial: &Trial) -> Self {
        let values = figure::values(&case.rules.figures, trial);
        let measured = || case.rules.figures.iter().zip(values.iter().copied());
        if let Some((figure, _)) =
            measured().find(|(figure, value)| value.is_nan() && !figure.limits.is_empty())
        {
            let sentence = format!(
                "It sent too little to judge: there was nothing to measure \"{}\" by.",
                figure.name
            );
            return Self { verdict: Verdict::Skip, applies: true, sentence, values };
        }
        let passed = measured().filter_map(|(figure, value)| {
            let limit = figure.limits.iter().find(|limit| limit.is_passed_by(value))?;
            Some(finding(figure, limit, trial.is_tcp))
        });
        let verdict = passed.clone().map(|(verdict, _)| verdict).max().unwrap_or(Verdict::Pass);
        let reasons = Vec::from_iter(passed.filter(|(own, _)| *own == verdict).map(|(_, why)| why));
        let fill = |text: String, (figure, value): (&Figure, f64)| {
            text.replace(&format!("{{{}}}", figure.name), &figure.shown(value))
        };
        let mut sentence = measured().fold(case.rules.says.clone(), fill);
        if !reasons.is_empty() {
            sentence = format!("{}; {}.", sentence.trim_end_matches('.'), reasons.join(", and "));
        }
        Self { verdict, applies: verdict != Verdict::Skip, sentence, values }
    }
}

/// What passing a limit comes to, and why.
fn finding(figure: &Figure, limit: &Limit, is_tcp: bool) -> (Verdict, String) {
    let passed =
        format!("the figure \"{}\" is {} {}", figure.name, limit.side(), figure.shown(limit.value));
    match (limit.verdict, &figure.rfc, figure.unless_tcp.as_ref().filter(|_| !is_tcp)) {
        (Verdict::Fail, _, Some(milder)) => (milder.verdict, format!("{passed}, {}", milder.says)),
        (Verdict::Fail, Some(rfc), _) => (Verdict::Fail, format!("{passed}, which breaks {rfc}")),
        (Verdict::Skip, ..) => (Verdict::Skip, format!("{passed}, so the case does not apply")),
        (verdict, ..) => (verdict, passed),
    }
}
