//! `[random_faults]`: partitions drawn from the seed, as Jepsen's nemeses make them.

use anyhow::Result;
use rand::SeedableRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand_pcg::Pcg64Mcg;
use toml::{Table, Value};

use crate::config::changes::{Change, MOST_CHANGES};
use crate::config::{Document, fault};
use crate::net::keys::{Read, Section, value};
use crate::net::units::Span;

pub const KEY: &str = "random_faults";

#[derive(Clone, Copy)]
enum Kind {
    Halves,
    /// Two halves, and one node that reaches both.
    Bridge,
    /// Each node reaches a majority, and no two the same one.
    Ring,
    One,
}

const KINDS: [(&str, Kind); 4] =
    [("halves", Kind::Halves), ("bridge", Kind::Bridge), ("ring", Kind::Ring), ("one", Kind::One)];

/// A fault at the end of each period, and its healing.
pub fn read(
    root: &mut Section<'_>,
    nodes: &[String],
    duration: Span,
    seed: u64,
) -> Read<Vec<Change>> {
    let is_wanted = root.has(KEY);
    root.table(KEY, |keys| {
        let possible =
            KINDS.iter().map(|(_, kind)| *kind).filter(|it| nodes.len() >= it.least_nodes());
        let kinds = keys.or("kinds", possible.collect(), value::list(value::choice(&KINDS)))?;
        let every =
            keys.or("every", Span::secs(10), value::span(Span::millis(2)..=Span::LONGEST_RUN))?;
        let lasts = keys.or("lasts", every / 2, value::span(Span::millis(1)..=every))?;
        let count = duration.as_nanos() / every.as_nanos();
        let least = kinds.iter().map(|kind| kind.least_nodes()).max().unwrap_or(2);
        if !is_wanted {
            return Ok(Vec::new());
        } else if kinds.is_empty() && nodes.len() >= least {
            return Err(keys.fault("kinds", "is empty, so no fault would be drawn"));
        } else if nodes.len() < least {
            return Err(
                keys.fault("kinds", format!("needs {least} nodes, and there are {}", nodes.len()))
            );
        } else if !(1..=MOST_CHANGES as u64 / 2).contains(&count) {
            let cause =
                format!("must go 1 to {} times into the `duration`, {duration}", MOST_CHANGES / 2);
            return Err(keys.fault("every", cause));
        }
        let (random, mut order) = (&mut Pcg64Mcg::seed_from_u64(seed), nodes.to_vec());
        let change = |at, faults: Value| Change { at, settings: vec![(fault::KEY.into(), faults)] };
        let draw = |turn| {
            order.shuffle(random);
            let (faults, end) = (kinds.choose(random)?.faults(&order), every * turn);
            // A bare `heal` would undo the user's own faults too.
            let healings = Vec::from_iter(faults.iter().map(|fault| format!("heal {fault}")));
            Some([change(end - lasts, faults.into()), change(end, healings.into())])
        };
        Ok((1..=count).filter_map(draw).flatten().collect())
    })
}

/// Has the document list the whole `schedule`, and draw no more.
pub fn replace_by(document: &mut Document, schedule: &[Change]) -> Result<()> {
    let table = |Change { at, settings }: &Change| {
        Table::from_iter([("at".into(), (*at).into())].into_iter().chain(settings.clone()))
    };
    document.remove(KEY);
    document.set("change", Vec::from_iter(schedule.iter().map(table)).into())
}

/// As a file would have them.
pub fn to_toml(changes: &[Change]) -> String {
    let line = |Change { at, settings }: &Change| {
        let settings =
            String::from_iter(settings.iter().map(|(key, value)| format!(", {key} = {value}")));
        format!("  {{ at = {}{settings} }},\n", Value::from(*at))
    };
    format!("change = [\n{}]\n", String::from_iter(changes.iter().map(line)))
}

impl Kind {
    fn least_nodes(self) -> usize {
        match self {
            Self::Halves | Self::One => 2,
            Self::Bridge => 3,
            Self::Ring => 4,
        }
    }

    fn faults(self, nodes: &[String]) -> Vec<String> {
        let halves = |nodes: &[String]| {
            let (minority, majority) = nodes.split_at(nodes.len() / 2);
            vec![format!("partition {} {}", minority.join(","), majority.join(","))]
        };
        match self {
            Self::Halves => halves(nodes),
            Self::Bridge => halves(&nodes[1..]),
            Self::One => vec![format!("isolate {}", nodes[0])],
            Self::Ring => {
                let (count, reach) = (nodes.len(), (nodes.len() / 2).div_ceil(2));
                let cut = |node: usize| {
                    let far = nodes.get(node + reach + 1..count.min(count + node - reach))?;
                    (!far.is_empty()).then(|| format!("cut {} {}", nodes[node], far.join(",")))
                };
                (0..count).filter_map(cut).collect()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn in_a_ring_each_node_reaches_a_majority_of_its_own() {
        for count in 4..12 {
            let nodes = Vec::from_iter((0..count).map(|node| format!("n{node}")));
            let faults =
                Vec::from_iter(Kind::Ring.faults(&nodes).iter().map(|it| it.parse().unwrap()));
            let cuts = fault::cuts_of(&faults, &nodes);
            let reached =
                |from| Vec::from_iter((0..count).filter(|&to| !cuts.contains(&(from, to))));
            let views: BTreeSet<_> = (0..count).map(reached).collect();
            assert!(
                views.len() == count && views.iter().all(|it| 2 * it.len() > count),
                "{views:?}"
            );
        }
    }
}
