//! `[link.NAME]`: any keys of a port, for the pairs of nodes that it is `between`.
//!
//! Where several links or a `slow` name one pair, the later keys win.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use toml::{Table, Value};

use super::Link;
use super::nodes::{Node, OUTSIDE};
use crate::config::fault::{self, Fault, Group, Verb};
use crate::config::{Document, default_queue, profiles};
use crate::net::keys::{KeyError, Read, Section, Settings, value};
use crate::net::router::PortParams;
use crate::net::router::stats::PairStats;
use crate::net::units::Span;

const MOST_LINKS: usize = 10_000;
/// In each direction. Their ports' ids have 16 bits.
const MOST_PAIRS: usize = 20_000;

/// A link's table, or a `slow`.
struct Layer {
    /// Where it is written.
    key: Vec<String>,
    between: [Group; 2],
    is_one_way: bool,
    settings: Settings,
}

/// A port for each direction of each pair that has a link. So have the `needed` pairs, and those
/// that `later` faults will slow, since a simulation cannot add one.
pub fn read_all(
    root: &mut Section<'_>,
    document: &Document,
    nodes: &mut [Node],
    faults: [&[Fault]; 2],
    needed: &[[String; 2]],
) -> Read<Vec<Link<String>>> {
    let mut names = Vec::from_iter(nodes.iter().map(|node| node.name.clone()));
    let mut layers =
        root.named_tables("link", MOST_LINKS, |name, keys| read(name, keys, &names))?;
    let [in_force, later] = faults.map(|faults| faults.iter().filter_map(Layer::of_fault));
    layers.extend(in_force.chain(later.map(|layer| Layer { settings: Vec::new(), ..layer })));
    layers.extend(needed.iter().map(|pair| Layer::plain(pair.clone().map(Group))));

    let outside = names.len();
    names.push(OUTSIDE.into());
    let (mut ports, mut links) = (BTreeMap::new(), Vec::new());
    let mut port_of = |places: Vec<usize>| -> Read<PortParams> {
        if !ports.contains_key(&places) {
            let port = read_port(root, document, places.iter().map(|&place| &layers[place]))?;
            ports.insert(places.clone(), port);
        }
        Ok(ports[&places].clone())
    };
    let pairs = pairs_of(&layers, &names)?;
    let used = BTreeSet::from_iter(pairs.values().flatten().copied());
    for unused in (0..layers.len()).filter(|place| !used.contains(place)) {
        port_of(vec![unused])?;
    }
    let mut idle = BTreeSet::new();
    for ((from, to), places) in pairs {
        // One that has the same error alone has it put at its own line.
        let port = port_of(places.clone()).map_err(|error| {
            let mut alone = places.iter().filter_map(|&place| port_of(vec![place]).err());
            alone.find(|own| own.cause == error.cause).unwrap_or(error)
        })?;
        let port = PortParams { name: PairStats::name_of(&names[from], &names[to]), ..port };
        if from.max(to) == outside && nodes[from.min(to)].existing.is_none() {
            idle.extend(places.first().copied());
        }
        match (from, to) {
            _ if to == outside => nodes[from].outside[0] = Some(port),
            _ if from == outside => nodes[to].outside[1] = Some(port),
            _ => links.push(Link {
                from: names[from].clone(),
                to: names[to].clone(),
                routes: Vec::new(),
                port,
            }),
        }
    }
    for place in idle {
        let cause = "a node that knee makes reaches no `outside`, so this does nothing for it";
        root.warn_of(layers[place].blame(KeyError::new(&[], cause)));
    }
    Ok(links)
}

fn read(name: &str, keys: &mut Section<'_>, nodes: &[String]) -> Read<Layer> {
    let two_groups = |groups: &Value| {
        let groups = value::list(|text| value::text(text).map(Group))(groups)?;
        groups.iter().try_for_each(|group| group.check(nodes, &[OUTSIDE]))?;
        <[Group; 2]>::try_from(groups).map_err(|_| {
            r#"expected two nodes, such as ["a", "b"], or ["*", "*"] for every pair"#.into()
        })
    };
    let layer = Layer {
        key: vec!["link".into(), name.into()],
        between: keys.require("between", two_groups)?,
        is_one_way: keys.or("one_way", false, value::boolean)?,
        settings: keys.rest(),
    };
    let [Group(a), Group(b)] = &layer.between;
    if a == b && nodes.contains(a) {
        return Err(keys.fault("between", "names one node twice"));
    }
    Ok(layer)
}

impl Layer {
    fn plain(between: [Group; 2]) -> Self {
        Self { key: Vec::new(), between, is_one_way: false, settings: Vec::new() }
    }

    fn of_fault(fault: &Fault) -> Option<Self> {
        let Verb::Slow { between, is_one_way, settings } = fault.verb.clone() else { return None };
        Some(Self { key: vec![fault::KEY.into()], between, is_one_way, settings })
    }

    /// Its keys as a port has them.
    fn port_settings(&self) -> Read<Settings> {
        if ["rtt", "delay"].iter().all(|key| self.settings.iter().any(|(own, _)| own == key)) {
            let cause = "a link has an `rtt` or a `delay`, and not both";
            return Err(self.blame(KeyError::new(&["delay"], cause)));
        }
        let rtt = value::span(Span::ZERO..=Span::secs(3600));
        let ways = if self.is_one_way { 1 } else { 2 };
        let setting = |(key, value): &(String, Value)| match &**key {
            "rtt" => Ok(("delay".into(), (rtt(value)? / ways).into())),
            _ => Ok((key.clone(), value.clone())),
        };
        let all: Result<_, String> = self.settings.iter().map(setting).collect();
        all.map_err(|cause| self.blame(KeyError::new(&["rtt"], cause)))
    }

    fn blame(&self, error: KeyError) -> KeyError {
        KeyError { key: [self.key.clone(), error.key].concat(), ..error }
    }
}

/// Each pair by its nodes' places, with the places of its layers. Every pair has its reverse.
fn pairs_of(layers: &[Layer], names: &[String]) -> Read<BTreeMap<(usize, usize), Vec<usize>>> {
    let members = |group: &Group| {
        let is_in = |name: &str| match name {
            OUTSIDE => group.parts().any(|part| part == OUTSIDE),
            name => group.has(name),
        };
        Vec::from_iter((0..names.len()).filter(|&node| is_in(&names[node])))
    };
    let mut pairs = BTreeMap::<_, Vec<usize>>::new();
    for (place, layer) in layers.iter().enumerate() {
        let [sources, destinations] = layer.between.each_ref().map(members);
        let all = sources.iter().flat_map(|&from| destinations.iter().map(move |&to| (from, to)));
        for (from, to) in all.filter(|(from, to)| from != to) {
            for (pair, applies) in [((from, to), true), ((to, from), !layer.is_one_way)] {
                let places = pairs.entry(pair).or_default();
                places.extend((applies && places.last() != Some(&place)).then_some(place));
            }
        }
        if pairs.len() > MOST_PAIRS {
            return Err(layer.blame(KeyError::new(
                &[],
                format!("at most {} pairs may have links", MOST_PAIRS / 2),
            )));
        }
    }
    Ok(pairs)
}

fn read_port<'a>(
    root: &Section<'_>,
    document: &Document,
    layers: impl Iterator<Item = &'a Layer>,
) -> Read<PortParams> {
    let (mut merged, mut last) =
        (Document::default(), &Layer::plain(["", ""].map(|it| Group(it.into()))));
    for layer in layers.filter(|layer| !layer.settings.is_empty()) {
        last = layer;
        let error = |error| layer.blame(KeyError::new(&[], format!("{error:#}")));
        merged.set_all(&layer.port_settings()?).map_err(error)?;
    }
    let mut written: Table = merged.into_table();
    profiles::expand_port(&mut written);
    let mut table = written.clone();
    // A fault must be in force when it has been made.
    table.entry("ease_delay").or_insert(false.into());
    if let Some(kind) = default_queue::preferred_kind(&table.clone().into())
        && let Value::Table(queue) = table.entry("queue").or_insert(Table::new().into())
    {
        let has_line = ["rate", "trace"].iter().any(|key| written.contains_key(*key));
        queue.insert(
            "kind".into(),
            if has_line || !queue.is_empty() { kind } else { "fifo" }.into(),
        );
    }
    let read = Section::root(&table, |keys| {
        // It has become `delay` by now, but an error should list it.
        keys.skip(&["rtt"]);
        profiles::check(keys)?;
        PortParams::read("", keys, &|path, wanted, format| document.trace(path, wanted, format))
    });
    let (port, warnings) = read.map_err(|error| last.blame(error))?;
    warnings.into_iter().for_each(|warning| root.warn_of(last.blame(warning)));
    Ok(PortParams { link_keys: Some(Arc::new(written)), ..port })
}
