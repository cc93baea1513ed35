//! knee's own kinds against `fq_codel`, with kernel TCP, over rates, RTTs and flows. It draws
//! every cell, and lists those that miss their aims.

pub mod aims;
pub mod mixes;
mod pairs;

use anyhow::Result;

use crate::link::{Line, Load, Outcome};
use crate::scatter::{Dot, Scatter};

const RTTS: [u32; 3] = [5, 20, 100];
const FLOWS: [u32; 3] = [1, 4, 32];

pub struct Grid {
    kind: &'static str,
    /// Each algorithm, and whether it uses ECN.
    senders: &'static [(&'static str, bool)],
    /// Each rate, and how many of its runs go on at once.
    rates: [(u32, usize); 3],
    seconds: u32,
    /// The least share of `fq_codel`'s goodput that is aimed at.
    goodput_aim: f64,
    /// What a cell misses besides that.
    misses: fn(&Cell) -> Vec<String>,
}

struct Cell {
    line: Line,
    flows: u32,
    sender: String,
    theirs: Outcome,
    ours: Outcome,
}

impl Cell {
    fn packet_ms(&self) -> f64 {
        12.0 / f64::from(self.line.mbit)
    }

    /// Whether the path holds four packets for each flow.
    fn is_roomy(&self) -> bool {
        f64::from(self.line.rtt_ms) / self.packet_ms() >= 4.0 * f64::from(self.flows)
    }

    fn dots(&self) -> [Dot; 2] {
        let most = f64::from(self.line.mbit) * 1448.0 / 1500.0;
        [(0, &self.ours), (1, &self.theirs)].map(|(rival, run)| Dot {
            rival,
            delay_ms: run.queue_delay_ms,
            percent: run.goodput() / most * 100.0,
            filled: self.is_roomy(),
        })
    }

    fn goodput_share(&self) -> f64 {
        self.ours.goodput() / self.theirs.goodput()
    }
}

impl Grid {
    pub fn run(&self, tries: u8, most_mbit: u32) -> Result<()> {
        let mut panels = Vec::new();
        println!("\n| Mbit/s | ms | Flows | What misses |\n|---|---|---|---|");
        for (mbit, at_once) in self.rates.into_iter().filter(|(mbit, _)| *mbit <= most_mbit) {
            let cells = self.cells_at(mbit, at_once, tries)?;
            cells.chunks(self.senders.len()).for_each(|row| self.print_misses(row));
            panels.push(cells);
        }
        println!(
            "\n| Mbit/s | Cells | All aims met | The goodput's met | Less delay | Median delay, ms | Late, % |\n{}|",
            "|---".repeat(7)
        );
        panels.iter().for_each(|cells| self.print_counts(cells));
        let panel = |cells: &Vec<Cell>| {
            (format!("{} Mbit/s", cells[0].line.mbit), cells.iter().flat_map(Cell::dots).collect())
        };
        let scatter = Scatter {
            axes: ["mean queue delay (ms)", "goodput (% of the most)"],
            rivals: &[self.kind, "fq_codel"],
            panels: panels.iter().map(panel).collect(),
        };
        scatter.draw(&format!("docs/images/{}-grid.svg", self.kind))
    }

    fn cells_at(&self, mbit: u32, at_once: usize, tries: u8) -> Result<Vec<Cell>> {
        let (mut cases, mut labels) = (Vec::new(), Vec::new());
        for line in RTTS.map(|rtt_ms| Line { mbit, rtt_ms }) {
            for flows in FLOWS {
                for &(name, ecn) in self.senders {
                    cases.push((line, vec![Load::tcp(name, flows, ecn)]));
                    labels.push((
                        line,
                        flows,
                        format!("{name}{}", if ecn { " with ECN" } else { "" }),
                    ));
                }
            }
        }
        let pairs = pairs::run(self.kind, &cases, at_once, tries, self.seconds)?;
        let cell = |((line, flows, sender), [theirs, ours]): (_, [Outcome; 2])| Cell {
            line,
            flows,
            sender,
            theirs,
            ours,
        };
        Ok(labels.into_iter().zip(pairs).map(cell).collect())
    }

    fn all_misses(&self, cell: &Cell) -> Vec<String> {
        let share = cell.goodput_share();
        let goodput = (share < self.goodput_aim).then(|| format!("goodput {:.1}%", share * 100.0));
        goodput.into_iter().chain((self.misses)(cell)).collect()
    }

    fn print_misses(&self, row: &[Cell]) {
        let missed = row.iter().map(|cell| (&cell.sender, self.all_misses(cell)));
        let missed: Vec<String> = missed
            .filter(|(_, misses)| !misses.is_empty())
            .map(|(sender, misses)| format!("{sender}: {}", misses.join(", ")))
            .collect();
        if !missed.is_empty() {
            let Cell { line: Line { mbit, rtt_ms }, flows, .. } = row[0];
            println!("| {mbit} | {rtt_ms} | {flows} | {} |", missed.join("; "));
        }
    }

    fn print_counts(&self, cells: &[Cell]) {
        let count = |holds: &dyn Fn(&Cell) -> bool| cells.iter().filter(|cell| holds(cell)).count();
        let median = |figure: fn(&Cell) -> f64| {
            crate::report::median(&cells.iter().map(figure).collect::<Vec<_>>())
        };
        println!(
            "| {} | {} | {} | {} | {} | {:.1} against {:.1} | {:.1} |",
            cells[0].line.mbit,
            cells.len(),
            count(&|cell| self.all_misses(cell).is_empty()),
            count(&|cell| cell.goodput_share() >= self.goodput_aim),
            count(&|cell| cell.ours.queue_delay_ms <= cell.theirs.queue_delay_ms),
            median(|cell| cell.ours.queue_delay_ms),
            median(|cell| cell.theirs.queue_delay_ms),
            median(|cell| cell.ours.behind * 100.0),
        );
    }
}
