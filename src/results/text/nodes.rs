//! Nodes and their pairs, as tables.

use std::collections::HashMap;

use super::table::{Table, time_or_dash};
use crate::net::router::stats::{NodeStats, PairStats, Stats};
use crate::net::units::format_bit_rate;
use crate::results::interval::Between;

pub const CUT: &str = "cut";
const MOST_PAIRS: usize = 40;

pub fn nodes(stats: &Stats) -> Table {
    let rows = stats.nodes.iter().map(|node| {
        let addresses = Vec::from_iter(node.addresses.iter().map(ToString::to_string));
        vec![node.name.clone(), addresses.join(" "), node.cut_from.join(" ")]
    });
    Table::new(&["node", "addresses", "cannot send to"], 3, rows)
}

/// In their order, but only the busiest.
pub fn pairs(samples: Between<&Stats>) -> Table {
    let mut pairs = Vec::from_iter(samples.pairs().enumerate());
    pairs.sort_by_key(|(_, pair)| std::cmp::Reverse(pair.count(PairStats::offered)));
    let more = pairs.drain(pairs.len().min(MOST_PAIRS)..).count();
    pairs.sort_by_key(|(place, _)| *place);
    let seconds = samples.growth(|it| it.uptime_s);
    let row = |(_, pair): (usize, Between<&PairStats>)| {
        vec![
            pair.after.from.clone(),
            pair.after.to.clone(),
            pair.count(|it| it.packets).to_string(),
            format_bit_rate(pair.count(|it| it.bytes) as f64 * 8.0 / seconds),
            time_or_dash(pair.delay()),
            pair.count(|it| it.dropped).to_string(),
            pair.count(|it| it.cut).to_string(),
        ]
    };
    let more = (more > 0).then(|| vec![format!("and {more} more")]);
    let header = ["from", "to", "packets", "mean rate", "delay", "dropped", "cut"];
    Table::new(&header, 2, pairs.into_iter().map(row).chain(more))
}

/// A row for each sender and a column for each receiver.
pub fn matrix(samples: Between<&Stats>) -> Table {
    let (nodes, seconds) = (&samples.after.nodes, samples.growth(|it| it.uptime_s));
    let rates: HashMap<_, _> = samples.pairs().map(|pair| (pair.after.name(), pair)).collect();
    let row = |from: &NodeStats| {
        let cell = |to: &String| match rates.get(&PairStats::name_of(&from.name, to)) {
            _ if *to == from.name => String::new(),
            _ if from.cut_from.contains(to) => CUT.into(),
            Some(pair) if pair.count(|it| it.bytes) > 0 => {
                let rate = format_bit_rate(pair.count(|it| it.bytes) as f64 * 8.0 / seconds);
                format!("{rate}\n{}", time_or_dash(pair.delay()))
            }
            _ => "-".into(),
        };
        [from.name.clone()].into_iter().chain(nodes.iter().map(|to| cell(&to.name))).collect()
    };
    let header = Vec::from_iter(["from \\ to"].into_iter().chain(nodes.iter().map(|it| &*it.name)));
    Table::new(&header, 1, nodes.iter().map(row))
}
