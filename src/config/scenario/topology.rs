//! Routers, the links between them, and the way from each to every other.

use std::collections::{BTreeSet, VecDeque};

use indexmap::IndexSet;

use super::{Driver, Program, Source};
use crate::net::keys::{KeyError, Read, value};
use crate::net::router::PortParams;

/// Each router gets a /16 of 10/8.
const MOST_ROUTERS: usize = 250;
/// Packets start with a TTL of 64.
const LONGEST_PATH: usize = 62;

/// One direction of a link: an output port of router `from`. `R` is a router's name or index.
#[derive(Clone, Debug)]
pub struct Link<R = usize> {
    pub from: R,
    pub to: R,
    /// Routers that are to be reached this way, though another may be shorter.
    pub routes: Vec<R>,
    pub port: PortParams,
}

#[derive(Clone, Debug, Default)]
pub struct Topology {
    pub routers: IndexSet<String>,
    /// Those that were written, and then a plain way back for each that had none.
    pub links: Vec<Link>,
    /// The link that a packet takes, by destination and then by router.
    pub next_hops: Vec<Vec<Option<usize>>>,
    pub has_nodes: bool,
}

impl Topology {
    pub(super) fn build(
        written: &[Link<String>],
        sources: &mut [Source],
        driver: Driver,
    ) -> Read<Self> {
        let routers: IndexSet<String> =
            written.iter().flat_map(|link| [link.from.clone(), link.to.clone()]).collect();
        if !(1..=MOST_ROUTERS).contains(&routers.len()) {
            let cause = format!(
                "the ports must join 2 to {MOST_ROUTERS} routers, and they join {}",
                routers.len()
            );
            return Err(KeyError::new(&["port"], cause));
        }
        if sources.is_empty() && driver == Driver::Simulator {
            return Err(KeyError::new(
                &["source"],
                "there are no sources: add a `[source.NAME]` table",
            ));
        }
        let mut topology = Self { routers, ..Self::default() };
        topology.add_links(written)?;
        topology.next_hops = (0..topology.routers.len()).map(|to| topology.ways_to(to)).collect();
        sources.iter_mut().try_for_each(|source| topology.place(source, driver))?;
        Ok(topology)
    }

    /// Each node is a router, and the last is the command's. None forwards.
    pub(super) fn of_nodes(
        routers: IndexSet<String>,
        written: &[Link<String>],
        sources: &mut [Source],
        driver: Driver,
    ) -> Read<Self> {
        let next_hops = vec![vec![None; routers.len()]; routers.len()];
        let mut topology = Self { routers, links: Vec::new(), next_hops, has_nodes: true };
        topology.add_links(written)?;
        for (index, link) in topology.links.iter().enumerate() {
            topology.next_hops[link.to][link.from] = Some(index);
        }
        sources.iter_mut().try_for_each(|source| topology.place(source, driver))?;
        Ok(topology)
    }

    /// The links from one router to another, cut short where there is no way on, or no end.
    pub fn path(&self, from: usize, to: usize) -> impl Iterator<Item = usize> {
        let next = move |router: usize| self.next_hops[to][router];
        std::iter::successors(next(from), move |&link| next(self.links[link].to)).take(MOST_ROUTERS)
    }

    /// Whether only the links' ports differ.
    pub fn has_shape_of(&self, other: &Self) -> bool {
        let ends = |link: &Link| (link.from, link.to, link.routes.clone());
        self.routers.iter().eq(&other.routers)
            && self.links.iter().map(ends).eq(other.links.iter().map(ends))
    }

    /// The longest packet that fits all the way.
    pub fn path_mtu(&self, from: usize, to: usize) -> u16 {
        self.path(from, to).map(|link| self.links[link].port.mtu).min().unwrap_or(u16::MAX)
    }

    fn add_links(&mut self, written: &[Link<String>]) -> Read<()> {
        for link in written {
            let find = |key, name| self.find(&["port", &link.port.name, key], name);
            let (from, to) = (find("from", &link.from)?, find("to", &link.to)?);
            if from == to {
                return Err(KeyError::new(
                    &["port", &link.port.name, "to"],
                    "is the router that the port is on",
                ));
            }
            let routes =
                link.routes.iter().map(|name| find("routes", name)).collect::<Read<_>>()?;
            self.links.push(Link { from, to, routes, port: link.port.clone() });
        }
        let mut joined: BTreeSet<_> = self.links.iter().map(|link| (link.from, link.to)).collect();
        for index in 0..written.len() {
            let Link { from, to, port, .. } = &self.links[index];
            if joined.insert((*to, *from)) {
                let port = PortParams::plain(&format!("{} (back)", port.name));
                self.links.push(Link { from: *to, to: *from, routes: Vec::new(), port });
            }
        }
        Ok(())
    }

    /// By fewest hops, except where a link's `routes` says otherwise.
    fn ways_to(&self, to: usize) -> Vec<Option<usize>> {
        let mut ways = vec![None; self.routers.len()];
        let mut reached = VecDeque::from([to]);
        while let Some(router) = reached.pop_front() {
            for (index, link) in self.links.iter().enumerate() {
                if link.to == router && link.from != to && ways[link.from].is_none() {
                    ways[link.from] = Some(index);
                    reached.push_back(link.from);
                }
            }
        }
        for (index, link) in self.links.iter().enumerate() {
            if link.from != to && link.routes.contains(&to) {
                ways[link.from] = Some(index);
            }
        }
        ways
    }

    /// Finds a source's routers, and checks that its packets get there and back.
    fn place(&self, source: &mut Source, driver: Driver) -> Read<()> {
        let key = |key| ["source", source.table.as_str(), key];
        let (from, to) = (
            self.find(&key("from"), &source.routers[0])?,
            self.find(&key("to"), &source.routers[1])?,
        );
        self.check_path(from, to)
            .and(self.check_path(to, from))
            .map_err(|cause| KeyError::new(&key("to"), cause))?;

        let ports = || self.path(from, to).map(|link| &self.links[link].port);
        // Real programs find the path's MTU for themselves.
        let has_set_size = source.program == Program::Transport;
        if let Some(narrow) = ports().find(|port| has_set_size && port.mtu < source.sender.size) {
            let cause = format!(
                "{} bytes do not fit the `mtu` of port `{}`",
                source.sender.size, narrow.name
            );
            return Err(KeyError::new(&key("size"), cause));
        }
        let needs_rate = driver == Driver::Simulator && !source.is_probe;
        if needs_rate && !ports().any(|port| port.line.is_shaped()) {
            return Err(KeyError::new(
                &key("to"),
                "no port on the way has a `rate`, so nothing would hold the source back",
            ));
        }
        (source.from, source.to) = (from, to);
        Ok(())
    }

    fn check_path(&self, from: usize, to: usize) -> Result<(), String> {
        let name = |router: usize| self.routers[router].escape_debug().to_string();
        let mut visited = vec![from];
        for router in self.path(from, to).map(|link| self.links[link].to) {
            if let Some(first) = visited.iter().position(|&seen| seen == router) {
                let circle: Vec<_> =
                    visited[first..].iter().chain([&router]).map(|&router| name(router)).collect();
                let (to, circle) = (name(to), circle.join(" -> "));
                return Err(format!("packets for `{to}` go round a routing loop: {circle}"));
            }
            visited.push(router);
        }
        if visited.last() != Some(&to) {
            Err(format!("router `{}` is unreachable from `{}`", name(to), name(from)))
        } else if visited.len() > LONGEST_PATH {
            Err(format!(
                "the path crosses {} routers, and the TTL allows {LONGEST_PATH}",
                visited.len()
            ))
        } else {
            Ok(())
        }
    }

    fn find(&self, key: &[&str], name: &str) -> Read<usize> {
        self.routers.get_index_of(name).ok_or_else(|| {
            let names: Vec<&str> = self.routers.iter().map(String::as_str).collect();
            let hint = value::nearest(name, &names).map(|near| format!("; did you mean {near:?}?"));
            let missing = if self.has_nodes {
                "there is no node"
            } else {
                "no port is `from` or `to` a router"
            };
            KeyError::new(key, format!("{missing} {name:?}{}", hint.unwrap_or_default()))
        })
    }
}
