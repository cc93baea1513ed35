//! What a slow link costs, and how many of them one machine holds.

use std::time::Duration;

use anyhow::Result;

use crate::link::{self, Line, Load};
use crate::measure::{self, iperf};
use crate::path::{Open, Path};
use crate::report::{compare, median};
use crate::trial;

const LINE: Line = Line { mbit: 20, rtt_ms: 20 };
const COUNTS: [usize; 5] = [1, 8, 16, 24, 48];

pub fn measure(rounds: u8) -> Result<()> {
    let keys = format!(
        "rate = '{}mbit'\ndelay = '{}ms'\nqueue = {{ kind = 'fifo', limit = 100 }}",
        LINE.mbit,
        LINE.rtt_ms / 2
    );
    let forwarder = Path::TimedForwarder {
        mbit: LINE.mbit,
        delay: Duration::from_millis((LINE.rtt_ms / 2).into()),
    };
    let knee = Path::Knee { top: String::new(), left: keys.clone(), right: keys };
    let trials = vec![
        trial("forwarder with timers", forwarder, percent_of_a_core),
        trial("knee", knee, percent_of_a_core),
    ];
    compare("CPU for a 20 Mbit/s, 20 ms link under TCP, % of a core", rounds.into(), true, trials)?;

    println!(
        "\n| Links at once | Median goodput, of a lone link's | Least | Late, % |\n|---|---|---|---|"
    );
    let mut lone = None;
    for count in COUNTS {
        let run = || link::run(LINE, "fq_codel", &[Load::tcp("cubic", 1, true)], 10);
        let runs = std::thread::scope(|scope| {
            let threads: Vec<_> = (0..count).map(|_| scope.spawn(run)).collect();
            threads
                .into_iter()
                .map(|thread| thread.join().expect("a run does not panic"))
                .collect::<Result<Vec<_>>>()
        })?;
        let lone = *lone.get_or_insert(runs[0].goodput());
        let shares: Vec<f64> = runs.iter().map(|run| run.goodput() / lone).collect();
        let late = 100.0 * median(&Vec::from_iter(runs.iter().map(|run| run.behind)));
        let least = shares.iter().copied().fold(f64::NAN, f64::min);
        println!("| {count} | {:.3} | {least:.3} | {late:.1} |", median(&shares));
    }
    Ok(())
}

fn percent_of_a_core(open: &Open) -> Result<f64> {
    let id = open.daemon_id().unwrap_or_else(|_| std::process::id());
    measure::percent_of_a_core(id, || iperf("-t 5 -C cubic").map(drop))
}
