//! `selective` against `fq_codel`, with unlike flows together.

use anyhow::Result;

use super::pairs;
use crate::link::{Line, Load, Outcome};

const SECONDS: u32 = 14;

pub fn compare(tries: u8, most_mbit: u32) -> Result<()> {
    println!("\nEach cell: fq_codel, then selective.\n");
    println!(
        "| Mbit/s | Ping's p95 added, ms | 20 and 100 ms | ECN and not | BBR and cubic | Share kept beside a flood |\n{}|",
        "|---".repeat(6)
    );
    for (mbit, at_once) in
        [(2, 10), (20, 4), (200, 2)].into_iter().filter(|(mbit, _)| *mbit <= most_mbit)
    {
        let (line, cubic) = (Line { mbit, rtt_ms: 20 }, Load::tcp("cubic", 2, true));
        let flood = Load { options: format!("-u -b {}M", 2 * mbit), ..cubic.clone() };
        let cases = [
            vec![Load::tcp("cubic", 4, true)],
            vec![cubic.clone(), Load { rtt_ms: 100, ..cubic.clone() }],
            vec![cubic.clone(), Load::tcp("cubic", 2, false)],
            vec![cubic.clone(), Load::tcp("bbr", 2, false)],
            vec![cubic, flood],
        ];
        let ping = |run: &Outcome| run.pings_ms[run.pings_ms.len() * 95 / 100] - 20.0;
        // Two of three flows, less TCP's headers.
        let kept = |run: &Outcome| {
            run.goodputs[0].iter().sum::<f64>() / (f64::from(mbit) * 2.0 / 3.0 * 1448.0 / 1500.0)
        };
        let figures: [&dyn Fn(&Outcome) -> f64; 5] =
            [&ping, &Outcome::fairness, &Outcome::fairness, &Outcome::fairness, &kept];
        print!("| {mbit} |");
        for (pair, figure) in
            pairs::run("selective", &cases.map(|loads| (line, loads)), at_once, tries, SECONDS)?
                .iter()
                .zip(figures)
        {
            print!(" {:.2}, {:.2} |", figure(&pair[0]), figure(&pair[1]));
        }
        println!();
    }
    Ok(())
}
