//! The gateway beside no control and `fq_codel` at 85%, with kernel TCP behind a deep FIFO.

mod cases;
mod trial;

use std::path::PathBuf;
use std::thread;

use anyhow::{Result, anyhow};
use cases::{Aim, Case};
use trial::{Figures, Rival};

use crate::scatter::{Dot, Scatter};

const RIVALS: [Rival; 3] = [Rival::NoControl, Rival::FqCodel, Rival::Gateway];
/// Slower lines leave the machine room to run the rivals side by side.
const MOST_SHARED_MBIT: f64 = 100.0;

pub fn compare(most_mbit: u32, traces: &[PathBuf], named: &str) -> Result<()> {
    trial::make_files()?;
    let traces: Vec<PathBuf> =
        traces.iter().map(|it| it.canonicalize()).collect::<Result<_, _>>()?;
    let cases = [
        cases::steady(most_mbit),
        cases::troubled(),
        traces.iter().map(|it| cases::traced(it)).collect(),
    ];
    let mut panels =
        ["Steady lines", "Troubled lines", "Traces"].map(|it| (it.to_owned(), Vec::new()));
    println!("\nThe percentage of the line, and the ms added to ping at the 95th percentile");
    println!("| Case | No control | `fq_codel` | Gateway | Target |\n|---|---|---|---|---|");
    let all =
        cases.iter().enumerate().flat_map(|(panel, cases)| cases.iter().map(move |it| (panel, it)));
    for (panel, case) in all.filter(|(_, case)| case.name.contains(named)) {
        let figures: Vec<Figures> = match case.mbit[0] <= MOST_SHARED_MBIT {
            true => thread::scope(|scope| {
                let running = RIVALS.map(|rival| scope.spawn(move || trial::run(case, rival)));
                running
                    .into_iter()
                    .map(|it| it.join().map_err(|_| anyhow!("a trial panicked"))?)
                    .collect::<Result<_>>()
            })?,
            false => {
                RIVALS.into_iter().map(|rival| trial::run(case, rival)).collect::<Result<_>>()?
            }
        };
        let cells = Vec::from_iter(figures.iter().map(|figures| cell(case, figures)));
        println!("| {} | {} | {} |", case.name, cells.join(" | "), verdict(case, &figures));
        if matches!(case.aim, Aim::Knee(..) | Aim::None) {
            let dot = |(rival, it): (usize, &Figures)| {
                let percent = if case.is_upload { it.up } else { it.down };
                Dot { rival, delay_ms: it.added_p95, percent, filled: true }
            };
            panels[panel].1.extend(figures.iter().rev().enumerate().map(dot));
        }
    }
    let scatter = Scatter {
        axes: ["delay added to ping, 95th percentile (ms)", "throughput (% of the line)"],
        rivals: &["gateway", "fq_codel at 85%", "no control"],
        panels: panels.into_iter().filter(|(_, dots)| !dots.is_empty()).collect(),
    };
    if named.is_empty() { scatter.draw("docs/images/gateway-grid.svg") } else { Ok(()) }
}

fn cell(case: &Case, &Figures { down, up, added_p95, own, transfer }: &Figures) -> String {
    match case.aim {
        Aim::Transfers(_) => format!("{transfer:.0} ms"),
        Aim::Keeps(_) => format!("{own:.1}, {added_p95:.1}"),
        _ if case.is_both_ways => format!("{down:.1} and {up:.1}, {added_p95:.1}"),
        _ => format!("{:.1}, {added_p95:.1}", if case.is_upload { up } else { down }),
    }
}

fn verdict(case: &Case, figures: &[Figures]) -> String {
    let [bare, fq_codel, ours] = figures else { return String::new() };
    let (target, is_met) = match case.aim {
        Aim::Knee(percent, ms) => {
            let used = if case.is_upload { ours.up } else { ours.down };
            let has_upload = !case.is_both_ways || ours.up >= 80.0;
            (format!("{percent}, {ms}"), used >= percent && ours.added_p95 <= ms && has_upload)
        }
        Aim::Keeps(percent) => {
            (format!("{:.1}", bare.own * percent / 100.0), 100.0 * ours.own >= percent * bare.own)
        }
        Aim::Transfers(_) => {
            let most = 1.05 * bare.transfer.min(fq_codel.transfer);
            (format!("{most:.0} ms"), ours.transfer <= most)
        }
        Aim::None => return String::new(),
    };
    format!("{target}: {}", if is_met { "met" } else { "missed" })
}
