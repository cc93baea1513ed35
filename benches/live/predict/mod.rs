//! The simulator against kernel TCP, by `knee live --compare`. It draws every scenario, and lists
//! those that miss.

pub mod flows;
mod plot;
mod scenarios;

use std::fs;

use anyhow::{Context, Result};
use rayon::prelude::*;
use scenarios::Scenario;
use serde_json::Value;

use crate::path::shell;

const KNEE: &str = env!("CARGO_BIN_EXE_knee");
/// The scenarios and their results stay here, to be looked into.
const FOLDER: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/predict");
const PICTURE: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/predict/simulated-against-live.svg");
/// The fastest line of each group, and how many of its runs go on at once.
const GROUPS: [(u32, usize); 3] = [(20, 14), (50, 6), (u32::MAX, 3)];

/// Each figure is simulated, and then live.
pub struct Compared {
    scenario: Scenario,
    mbit: [f64; 2],
    rtt_ms: [f64; 2],
    fell_behind: bool,
}

impl Compared {
    fn is_close(&self) -> bool {
        let is_within = |[simulated, live]: [f64; 2], least: f64| {
            (simulated - live).abs() <= least.max(0.1 * live)
        };
        is_within(self.mbit, 0.0) && is_within(self.rtt_ms, 2.0)
    }
}

pub fn run(tries: u8) -> Result<()> {
    fs::create_dir_all(FOLDER)?;
    let (mut left, mut all) =
        (Vec::from_iter(scenarios::all().into_iter().enumerate()), Vec::new());
    for (fastest, at_once) in GROUPS {
        let group: Vec<_> = left.extract_if(.., |(_, scenario)| scenario.mbit <= fastest).collect();
        for (_, Scenario { mbit, .. }) in &group {
            fs::write(format!("{FOLDER}/{mbit}.csv"), scenarios::trace(*mbit))?;
        }
        let runs = group
            .into_par_iter()
            .with_max_len(1)
            .map(|(place, scenario)| compare(place, scenario, tries));
        let pool = rayon::ThreadPoolBuilder::new().num_threads(at_once).build()?;
        all.extend(pool.install(|| runs.collect::<Result<Vec<_>>>())?);
    }
    println!("\n| Scenario | Tuned on | Mbit/s, simulated and live | RTT, ms |\n|---|---|---|---|");
    for Compared { scenario, mbit: [a, b], rtt_ms: [c, d], .. } in
        all.iter().filter(|run| !run.is_close())
    {
        println!(
            "| {} | {} | {a:.1}, {b:.1} | {c:.1}, {d:.1} |",
            scenario.name, scenario.is_tuned_on
        );
    }
    for (name, is_tuned_on) in [("tuned on", true), ("judged on", false)] {
        let part = || all.iter().filter(move |run| run.scenario.is_tuned_on == is_tuned_on);
        let [close, late] = [
            part().filter(|run| run.is_close()).count(),
            part().filter(|run| run.fell_behind).count(),
        ];
        println!(
            "Of the {} {name}, {close} are close. knee fell behind in {late}.",
            part().count()
        );
    }
    println!("They are drawn in {PICTURE}.");
    plot::draw(&all, PICTURE)
}

fn compare(place: usize, scenario: Scenario, tries: u8) -> Result<Compared> {
    let file = format!("{FOLDER}/{place}");
    fs::write(format!("{file}.toml"), &scenario.text)?;
    let run = || -> Result<Value> {
        let output =
            shell(&format!("'{KNEE}' live --compare --json '{file}.toml' | tee '{file}.json'"))?;
        serde_json::from_str(&output).context(scenario.name)
    };
    let mut both = run()?;
    for _ in 1..tries {
        if both["live"]["fell_behind"] == true {
            both = run()?;
        }
    }
    let figure = |name: &str| {
        ["simulated", "live"].map(|way| both[way]["summary"][name].as_f64().unwrap_or(f64::NAN))
    };
    Ok(Compared {
        mbit: figure("throughput_bps").map(|rate| rate / 1e6),
        rtt_ms: figure("rtt_mean_ms"),
        fell_behind: both["live"]["fell_behind"] == true,
        scenario,
    })
}
