//! A scenario: ports and the routers that they join, or else nodes and their links; and sources.

mod existing;
pub mod layout;
mod links;
pub mod live;
mod nodes;
mod papers;
pub mod random_faults;
mod source;
pub mod sweep;
mod topology;
mod wiring;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, ensure};
pub use existing::{AttachedDevice, Presence, Roster};
pub use nodes::{Node, OUTSIDE};
pub use papers::PAPERS;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
pub use source::{Driver, Program, Sizes, Source};
pub use topology::{Link, Topology};
pub use wiring::Wiring;

use crate::config::changes::{self, Change};
use crate::config::fault::{self, Fault, OWN_NODE};
use crate::config::{Document, default_queue, profiles};
use crate::net::keys::{Read, Section, value};
use crate::net::router::{Cuts, PortParams};
use crate::net::units::Span;

const MOST_LINKS: usize = 2000;
/// Keys of a daemon's port that mean nothing here, so that a whole port can be pasted in.
pub(super) const DAEMON_KEYS: &[&str] = &[
    "netns",
    "device",
    "host",
    "address",
    "offload",
    "txqueuelen",
    "default_route",
    "check_source",
];

#[derive(Clone, Debug)]
pub struct Scenario {
    pub title: String,
    /// A paragraph for its page.
    pub about: Option<String>,
    pub duration: Span,
    pub warm_up: Span,
    pub seed: u64,
    pub topology: Topology,
    /// With none, it has ports.
    pub nodes: Vec<Node>,
    pub sources: Vec<Source>,
    /// Those in force at the start.
    pub faults: Vec<Fault>,
    /// The changes as they are written.
    pub schedule: Vec<Change>,
    pub has_random_faults: bool,
    /// What each of them does.
    pub changes: Vec<Effect>,
    pub warnings: Vec<String>,
    /// Warnings that hold for Linux's TCP, and not for the papers' senders.
    pub default_queues: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Effect {
    /// The links that get new parameters, each with its place in the topology's list.
    pub links: Vec<(usize, PortParams)>,
    pub cuts: Arc<Cuts>,
}

impl Scenario {
    pub fn cuts(&self) -> Arc<Cuts> {
        fault::cuts_of(&self.faults, &Vec::from_iter(self.nodes.iter().map(|it| it.name.clone())))
            .into()
    }

    /// The name of each row of results, and the sources that it has. Fixed-size transfers are
    /// many and short, so each table of them has one row.
    pub fn flows(&self) -> impl Iterator<Item = (&str, Range<usize>)> {
        let rows = self.sources.chunk_by(|a, b| a.bytes.is_some() && a.table == b.table);
        rows.scan(0, |end, row| {
            *end += row.len();
            let name = if row[0].bytes.is_some() { &row[0].table } else { &row[0].name };
            Some((name.as_str(), *end - row.len()..*end))
        })
    }

    /// With a start for each source that arrives at random. Given their number, the arrivals of a
    /// Poisson process are spread uniformly.
    pub fn drawn(&self, seed: u64) -> Cow<'_, Self> {
        let (mut drawn, mut random) = (Cow::Borrowed(self), Pcg64Mcg::seed_from_u64(!seed));
        for (index, source) in self.sources.iter().enumerate() {
            if let Some(within) = source.arrives_within {
                drawn.to_mut().sources[index].start += within.scaled(random.random());
            }
        }
        drawn
    }

    /// Whether this holds of any port at any time.
    pub fn ever(&self, holds: fn(&PortParams) -> bool) -> bool {
        (0..self.topology.links.len()).any(|link| self.versions_of(link).any(holds))
    }

    /// A link's port at the start, and after each change to it.
    pub fn versions_of(&self, link: usize) -> impl Iterator<Item = &PortParams> {
        let changed = self.changes.iter().flat_map(|effect| &effect.links);
        let own = changed.filter(move |(index, _)| *index == link).map(|(_, port)| port);
        std::iter::once(&self.topology.links[link].port).chain(own)
    }

    /// Also works out what each scheduled change does, and checks that.
    pub fn read(document: &Document, driver: Driver) -> Result<Self> {
        let scenario = Self::read_as_it_stands(document, driver)?;
        let mut links = scenario.topology.links.clone();
        let changes = changes::play(document, &scenario.schedule, |changed| {
            let changed = Self::read_as_it_stands(changed, driver)?;
            let (cuts, changed) = (changed.cuts(), changed.topology);
            ensure!(changed.has_shape_of(&scenario.topology), "the topology cannot change");
            let before = std::mem::replace(&mut links, changed.links);
            let differing =
                links.iter().zip(before).enumerate().filter(|(_, (new, old))| new.port != old.port);
            let links = differing.map(|(index, (new, _))| (index, new.port.clone())).collect();
            Ok(Effect { links, cuts })
        })?;
        Ok(Self { changes, ..scenario })
    }

    fn acts_on_connections(&self, links: &[Link<String>]) -> bool {
        let later = self.schedule.iter().flat_map(|it| Fault::among(&it.settings)).flatten();
        self.faults.iter().cloned().chain(later).any(|fault| fault.disruption().is_some())
            || links.iter().any(|link| link.port.rules.has_limit())
    }

    pub fn read_as_it_stands(document: &Document, driver: Driver) -> Result<Self> {
        let ((mut scenario, links), warnings) =
            document.read(|root| read_keys(root, document, driver))?;
        ensure!(
            driver == Driver::Live || !scenario.acts_on_connections(&links),
            "reset, refuse, offline and the rules that end connections need real hosts: use `knee live`"
        );
        // This comes after every key is known, so that a misspelt key is named first.
        let names = scenario.nodes.iter().map(|node| node.name.clone()).chain([OWN_NODE.into()]);
        let topology = match scenario.nodes.is_empty() {
            true => Topology::build(&links, &mut scenario.sources, driver),
            false => Topology::of_nodes(names.collect(), &links, &mut scenario.sources, driver),
        };
        Ok(Self {
            topology: topology.map_err(|fault| document.error(&fault))?,
            warnings,
            ..scenario
        })
    }
}

/// All but the topology, and the links that it is to be built of.
fn read_keys(
    root: &mut Section<'_>,
    document: &Document,
    driver: Driver,
) -> Read<(Scenario, Vec<Link<String>>)> {
    // A sweep and `knee grade` read these.
    root.skip(&["seeds", "sweep", "variant", "grade"]);
    let duration =
        root.or("duration", Span::secs(60), value::span(Span::millis(1)..=Span::LONGEST_RUN))?;
    let warm_up = root.or("warm_up", Span::ZERO, value::span(Span::ZERO..=Span::LONGEST_RUN))?;
    if warm_up >= duration {
        return Err(root.fault("warm_up", format!("leaves nothing of the {duration} to measure")));
    }
    let mut default_queues = Vec::new();
    let mut links = root.named_tables("port", MOST_LINKS, |name, section| {
        let link = read_link(name, section, document)?;
        let warning = default_queue::warn_of_default(&link.port, section);
        default_queues.extend(warning.map(|fault| document.error(&fault).to_string()));
        Ok(link)
    })?;
    let nodes = nodes::read_all(root, driver)?;
    let names = Vec::from_iter(nodes.iter().map(|node| node.name.clone()));
    let mut scenario = Scenario {
        title: root.or("title", document.name().into(), value::text)?,
        about: root.get("about", value::text)?,
        duration,
        warm_up,
        seed: root.or("seed", 1, value::integer(0..=1 << 62))?,
        topology: Topology::default(),
        nodes,
        sources: source::read_all(root, duration, driver)?,
        faults: fault::read_in_force(root, &names)?,
        schedule: changes::read(root)?,
        has_random_faults: root.has(random_faults::KEY),
        changes: Vec::new(),
        warnings: Vec::new(),
        default_queues,
    };
    scenario.schedule.extend(random_faults::read(root, &names, duration, scenario.seed)?);
    scenario.schedule.sort_by_key(|change| change.at);
    if !names.is_empty() && !links.is_empty() {
        return Err(
            root.fault("port", "a file has ports or nodes: give these keys to a `[link.NAME]`")
        );
    } else if !names.is_empty() || root.has("link") {
        links = link_nodes(root, document, &mut scenario, driver)?;
    }
    Ok((scenario, links))
}

fn link_nodes(
    root: &mut Section<'_>,
    document: &Document,
    scenario: &mut Scenario,
    driver: Driver,
) -> Read<Vec<Link<String>>> {
    let Scenario { nodes, sources, faults, schedule, duration, .. } = scenario;
    let later = Vec::from_iter(schedule.iter().flat_map(|it| Fault::among(&it.settings)).flatten());
    let used = Vec::from_iter(sources.iter().map(|source| source.routers.clone()));
    let links = links::read_all(root, document, nodes, [faults, &later], &used)?;
    if driver == Driver::Simulator && sources.is_empty() {
        let probe = |it: &Link<String>| source::probe(&it.port.name, [&it.from, &it.to], *duration);
        *sources =
            links.iter().filter(|link| link.from < link.to).map(probe).collect::<Read<_>>()?;
        if sources.is_empty() {
            return Err(root.fault("node", "there is nothing to simulate: add a link or a source"));
        }
    }
    Ok(links)
}

fn read_link(name: &str, section: &mut Section<'_>, document: &Document) -> Read<Link<String>> {
    profiles::check(section)?;
    if section.has("host") && !section.has("from") {
        let cause =
            "is missing: unlike a daemon's, a scenario's port leads `from` one router `to` another";
        return Err(section.fault("from", cause));
    }
    let link = Link {
        from: section.require("from", value::text)?,
        to: section.require("to", value::text)?,
        routes: section.or("routes", Vec::new(), value::list(value::text))?,
        port: PortParams::read(name, section, &|path, wanted, format| {
            document.trace(path, wanted, format)
        })?,
    };
    section.ignore(DAEMON_KEYS, "has no effect in a scenario");
    Ok(link)
}
