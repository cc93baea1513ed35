//! Running the probe, and then the cases side by side.

use std::collections::VecDeque;
use std::io::{BufReader, Read, Seek, Write};
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use super::judgement::{Judgement, ProbeResult};
use super::trial::{Subject, TRIAL_COMMAND, Trial, TrialSpec};
use super::{Baseline, Case, Origin, Verdict, figure};

/// A run that fell behind, or that regressed, is tried again up to this many times in all.
const TRIES: u32 = 3;
/// Of what the programs print, to show if they fail.
const KEPT_OUTPUT: usize = 2000;

pub struct Runner<'a> {
    pub subject: Subject,
    pub jobs: usize,
    pub has_reference: bool,
    pub baseline: &'a Baseline,
}

pub struct Graded<'a> {
    pub case: &'a Case,
    pub judgement: Judgement,
    pub regressions: Vec<String>,
    pub trial: Option<Trial>,
    /// The case as it is written, with the kernel's cubic.
    pub reference: Option<Trial>,
    /// If it was run more than once, each run's.
    pub repeats: Vec<Judgement>,
}

pub struct Progress {
    pub done: usize,
    pub all: usize,
    pub left: Duration,
}

/// A run to be made: the place of its case, and whether it is the reference.
type Task = (usize, bool);

struct JobQueue<'a> {
    waiting: VecDeque<Task>,
    /// With when each should end.
    running: Vec<(Task, Instant)>,
    graded: Vec<Graded<'a>>,
    error: Option<anyhow::Error>,
}

impl Runner<'_> {
    /// `show` is called about once a second.
    pub fn grade<'a>(
        &mut self,
        cases: &'a [Case],
        mut show: impl FnMut(Progress),
    ) -> Result<Vec<Graded<'a>>> {
        let probe = self.probe()?;
        self.subject.downloads = probe.downloads;
        let (mut tasks, mut graded) = (Vec::new(), Vec::new());
        for (place, case) in cases.iter().enumerate() {
            let judgement = probe.excuse_from(case).unwrap_or_else(|| {
                tasks.extend(
                    [(place, false)].into_iter().chain(self.has_reference.then_some((place, true))),
                );
                Judgement::unmeasured(case, Verdict::Skip, String::new())
            });
            let regressions = self.baseline.regressions(case, &judgement);
            graded.push(Graded { regressions, ..Graded::new(case, judgement) });
        }
        // The longest first, so that the jobs end together.
        tasks.sort_by_key(|(place, _)| std::cmp::Reverse(cases[*place].scenario.duration));
        let all = tasks.len();
        let queue = Mutex::new(JobQueue {
            waiting: tasks.into(),
            running: Vec::new(),
            graded,
            error: None,
        });
        std::thread::scope(|scope| {
            let jobs: Vec<_> = (0..self.jobs.min(all))
                .map(|_| scope.spawn(|| self.work(cases, &probe, &queue)))
                .collect();
            while jobs.iter().any(|job| !job.is_finished()) {
                let queue = queue.lock().unwrap_or_else(PoisonError::into_inner);
                let done = all.saturating_sub(queue.waiting.len() + queue.running.len());
                let left = queue.time_left(cases, self.jobs);
                drop(queue);
                show(Progress { done, all, left });
                std::thread::sleep(Duration::from_millis(250));
            }
        });
        let queue = queue.into_inner().unwrap_or_else(PoisonError::into_inner);
        queue.error.map_or(Ok(queue.graded), Err)
    }

    fn probe(&self) -> Result<ProbeResult> {
        let (trial, output) =
            run(&TrialSpec { origin: Origin::Probe, subject: Some(self.subject.clone()) })?;
        ensure!(
            !trial.sources[0].has_failed,
            "the command fails on a plain path. The last that was printed:\n{output}"
        );
        Ok(ProbeResult::of(trial))
    }

    fn work<'a>(&self, cases: &'a [Case], probe: &ProbeResult, queue: &Mutex<JobQueue<'a>>) {
        let lock = || queue.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            let Some(task @ (place, is_reference)) = lock().waiting.pop_front() else { return };
            let case = &cases[place];
            let spec = TrialSpec {
                origin: case.origin.clone(),
                subject: Some(self.subject.clone()).filter(|_| !is_reference),
            };
            for _ in 0..TRIES {
                lock().running.push((task, Instant::now() + case.scenario.duration.into()));
                let result = run(&spec).with_context(|| format!("case {}", case.name));
                let mut queue = lock();
                queue.running.retain(|(other, _)| *other != task);
                match result.map(|(trial, _)| {
                    self.take(trial, is_reference, probe, &mut queue.graded[place])
                }) {
                    Ok(true) => break,
                    Ok(false) => {}
                    Err(error) => {
                        queue.waiting.clear();
                        queue.error.get_or_insert(error);
                        return;
                    }
                }
            }
        }
    }

    /// Returns whether the trial settles the matter.
    fn take(
        &self,
        trial: Trial,
        is_reference: bool,
        probe: &ProbeResult,
        graded: &mut Graded<'_>,
    ) -> bool {
        let kept_up = !trial.fell_behind;
        if is_reference {
            graded.reference = kept_up.then_some(trial);
            return kept_up;
        }
        graded.judgement = Judgement::of(graded.case, &trial);
        probe.discount(graded.case, &mut graded.judgement);
        let is_judged = kept_up || graded.judgement.verdict == Verdict::Fail;
        graded.regressions = if is_judged {
            self.baseline.regressions(graded.case, &graded.judgement)
        } else {
            Vec::new()
        };
        graded.trial = Some(trial);
        kept_up && graded.regressions.is_empty()
    }
}

impl JobQueue<'_> {
    /// Gives each waiting run to the job that will be free first.
    fn time_left(&self, cases: &[Case], jobs: usize) -> Duration {
        let left = |(_, end): &(Task, Instant)| end.saturating_duration_since(Instant::now());
        let mut busy: Vec<Duration> = self.running.iter().map(left).collect();
        busy.resize(jobs, Duration::ZERO);
        for (place, _) in &self.waiting {
            busy.sort();
            busy[0] += cases[*place].scenario.duration.into();
        }
        busy.into_iter().max().unwrap_or_default()
    }
}

/// With the last that its programs printed.
fn run(spec: &TrialSpec) -> Result<(Trial, String)> {
    let (mut input, mut output) = (tempfile::tempfile()?, tempfile::tempfile()?);
    input.write_all(&serde_json::to_vec(spec)?)?;
    input.rewind()?;
    let mut command = Command::new(std::env::current_exe()?);
    command.arg(TRIAL_COMMAND).stdin(input).stdout(output.try_clone()?).stderr(Stdio::piped());
    let mut child = command.spawn().context("cannot start a run")?;
    let (mut printed, mut buffer) = (Vec::new(), [0; 8192]);
    while let Some(Ok(len @ 1..)) = child.stderr.as_mut().map(|pipe| pipe.read(&mut buffer)) {
        printed.extend_from_slice(&buffer[..len]);
        printed.drain(..printed.len().saturating_sub(KEPT_OUTPUT));
    }
    let printed = String::from_utf8_lossy(&printed).trim_end().to_owned();
    if !child.wait()?.success() {
        bail!("the run failed. The last that was printed:\n{printed}");
    }
    output.rewind()?;
    Ok((serde_json::from_reader(BufReader::new(output))?, printed))
}

impl<'a> Graded<'a> {
    /// With no run yet.
    pub(super) fn new(case: &'a Case, judgement: Judgement) -> Self {
        let (regressions, repeats) = (Vec::new(), Vec::new());
        Self { case, judgement, regressions, trial: None, reference: None, repeats }
    }

    pub fn is_failure(&self) -> bool {
        self.judgement.verdict == Verdict::Fail || !self.regressions.is_empty()
    }

    /// With any regressions.
    pub fn sentence(&self) -> String {
        match &self.regressions[..] {
            [] => self.judgement.sentence.clone(),
            worse => {
                format!("{} It has regressed: {}.", self.judgement.sentence, worse.join(", and "))
            }
        }
    }

    /// Each figure, with the program's value and cubic's.
    pub fn figures(&self) -> impl Iterator<Item = (&figure::Figure, f64, f64)> {
        let figures = &self.case.rules.figures;
        let theirs =
            self.reference.as_ref().map(|trial| figure::values(figures, trial)).unwrap_or_default();
        let both =
            self.judgement.values.iter().zip(theirs.into_iter().chain(std::iter::repeat(f64::NAN)));
        figures.iter().zip(both).map(|(figure, (&ours, theirs))| (figure, ours, theirs))
    }

    /// Its names are stable.
    pub fn json(&self) -> Value {
        let figures = self.figures().enumerate().map(|(place, (figure, value, cubic))| {
            let mut fields = json!({ "value": value, "cubic": cubic, "unit": figure.unit() });
            for limit in &figure.limits {
                fields[format!("{}_{}", <&str>::from(limit.verdict), limit.side())] =
                    limit.value.into();
            }
            if !self.repeats.is_empty() {
                let [least, _, most] = self.spread(place);
                (fields["least"], fields["most"]) = (least.into(), most.into());
            }
            figure.rfc.iter().for_each(|rfc| fields["rfc"] = rfc.as_str().into());
            (figure.name.clone(), fields)
        });
        json!({
            "name": self.case.name,
            "verdict": self.judgement.verdict,
            "verdicts": Vec::from_iter(self.repeats.iter().map(|run| run.verdict)),
            "applies": self.judgement.applies,
            "title": self.case.scenario.title,
            "sentence": self.judgement.sentence,
            "figures": Value::from_iter(figures),
            "fell_behind": self.trial.as_ref().is_some_and(|trial| trial.fell_behind),
            "regressions": self.regressions,
        })
    }
}
