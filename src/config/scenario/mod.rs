//! A scenario: ports as in a daemon's config, the routers that they join, and sources.

pub mod layout;
pub mod live;
mod papers;
mod source;
pub mod sweep;
mod topology;
mod wiring;

use std::borrow::Cow;
use std::ops::Range;

use anyhow::{Result, ensure};
pub use papers::PAPERS;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
pub use source::{Driver, LONGEST};
pub use source::{Program, Sizes, Source};
pub use topology::{Link, Topology};
pub use wiring::Wiring;

use crate::config::changes::{self, Change};
use crate::config::{Document, default_queue, profiles};
use crate::net::keys::{Read, Section, value};
use crate::net::router::PortParams;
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
    pub sources: Vec<Source>,
    /// The changes as they are written.
    pub schedule: Vec<Change>,
    /// When links get new parameters, each with its place in the topology's list.
    pub changes: Vec<(Span, Vec<(usize, PortParams)>)>,
    pub warnings: Vec<String>,
    /// Warnings that hold for Linux's TCP, and not for the papers' senders.
    pub default_queues: Vec<String>,
}

impl Scenario {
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
        let changed = self.changes.iter().flat_map(|(_, links)| links);
        let own = changed.filter(move |(index, _)| *index == link).map(|(_, port)| port);
        std::iter::once(&self.topology.links[link].port).chain(own)
    }

    /// Also works out what each scheduled change does, and checks that.
    pub fn read(document: &Document, driver: Driver) -> Result<Self> {
        let scenario = Self::read_as_it_stands(document, driver)?;
        let mut links = scenario.topology.links.clone();
        let changed_ports = changes::play(document, &scenario.schedule, |changed| {
            let changed = Self::read_as_it_stands(changed, driver)?.topology;
            ensure!(changed.has_shape_of(&scenario.topology), "the topology cannot change");
            let before = std::mem::replace(&mut links, changed.links);
            let differing =
                links.iter().zip(before).enumerate().filter(|(_, (new, old))| new.port != old.port);
            Ok(differing.map(|(index, (new, _))| (index, new.port.clone())).collect())
        })?;
        let changes = scenario.schedule.iter().map(|change| change.at).zip(changed_ports).collect();
        Ok(Self { changes, ..scenario })
    }

    pub fn read_as_it_stands(document: &Document, driver: Driver) -> Result<Self> {
        let ((mut scenario, links), warnings) =
            document.read(|root| read_keys(root, document, driver))?;
        // This comes after every key is known, so that a misspelt key is named first.
        let topology = Topology::build(&links, &mut scenario.sources, driver);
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
    let duration = root.or("duration", Span::secs(60), value::span(Span::millis(1)..=LONGEST))?;
    let warm_up = root.or("warm_up", Span::ZERO, value::span(Span::ZERO..=LONGEST))?;
    if warm_up >= duration {
        return Err(root.fault("warm_up", format!("leaves nothing of the {duration} to measure")));
    }
    let mut default_queues = Vec::new();
    let links = root.named_tables("port", MOST_LINKS, |name, section| {
        let link = read_link(name, section, document)?;
        let warning = default_queue::warn_of_default(&link.port, section);
        default_queues.extend(warning.map(|fault| document.error(&fault).to_string()));
        Ok(link)
    })?;
    let scenario = Scenario {
        title: root.or("title", document.name().into(), value::text)?,
        about: root.get("about", value::text)?,
        duration,
        warm_up,
        seed: root.or("seed", 1, value::integer(0..=1 << 62))?,
        topology: Topology::default(),
        sources: source::read_all(root, duration, driver)?,
        schedule: changes::read(root)?,
        changes: Vec::new(),
        warnings: Vec::new(),
        default_queues,
    };
    Ok((scenario, links))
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
