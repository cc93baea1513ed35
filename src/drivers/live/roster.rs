//! Finding the nodes that exist, and following them as they stop, start, move and multiply.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crossbeam_channel::{RecvTimeoutError, Sender, bounded};
use toml::Table;

use crate::config::scenario::live::LiveScenario;
use crate::config::scenario::{AttachedDevice, Presence, Roster, Scenario};
use crate::config::{Document, Netns};
use crate::drivers::daemon::Control;
use crate::drivers::endpoint::attachment::is_way_out;
use crate::drivers::endpoint::{container, namespace};
use crate::net::router::is_routable;
use crate::net::router::stats::{Unmet, UnmetKind};
use crate::sys::netlink::{DeviceInfo, Netlink};
use crate::sys::netns::Namespace;
use crate::sys::process;

const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// An engine takes far longer to ask.
const ENGINE_INTERVAL: Duration = Duration::from_millis(500);
const MOST_GAPS: usize = 100;

pub struct Watcher {
    targets: BTreeMap<String, Netns>,
    /// The Compose project whose new containers become nodes.
    project: Option<String>,
    roster: Roster,
    /// Of each one's namespace, which may be made afresh under the same name.
    inodes: BTreeMap<String, u64>,
    gaps: Vec<Unmet>,
}

pub struct Following {
    stop: Sender<()>,
    thread: JoinHandle<Vec<Unmet>>,
}

/// A Compose project's containers, by the names that they have as nodes.
pub fn nodes_of(project: &str) -> Result<Vec<(String, String)>> {
    let members = container::members_of(project)?.into_iter();
    let node = |container::Member { container, service, number }| match &*number {
        "1" => (node_name(&service), container),
        "" => (node_name(&container), container),
        _ => (node_name(&format!("{service}-{number}")), container),
    };
    Ok(members.map(node).collect())
}

pub fn node_name(container: &str) -> String {
    container.trim_start_matches('/').replace('.', "-")
}

pub fn add_node(document: &mut Document, name: &str, container: &str) -> Result<()> {
    document.set_table(&["node", name], Table::from_iter([("container".into(), container.into())]))
}

impl Watcher {
    /// Every node must be there at the start.
    pub fn start(scenario: &Scenario, project: Option<&str>) -> Result<Self> {
        let targets =
            scenario.nodes.iter().filter_map(|it| Some((it.name.clone(), it.existing.clone()?)));
        let (targets, project) = (targets.collect(), project.map(Into::into));
        let mut watcher = Self {
            targets,
            project,
            roster: Roster::new(),
            inodes: BTreeMap::new(),
            gaps: Vec::new(),
        };
        for (name, target) in &watcher.targets {
            let (presence, inode) = look_at(target).with_context(|| format!("node.{name}"))?;
            if let Some((twin, _)) = watcher.inodes.iter().find(|(_, other)| **other == inode) {
                anyhow::bail!(
                    "the nodes {twin} and {name} share one network namespace, so no link can come between them"
                );
            }
            watcher.roster.insert(name.clone(), presence);
            watcher.inodes.insert(name.clone(), inode);
        }
        Ok(watcher)
    }

    /// Whether a device of knee's could have an IPv6 address on every node.
    pub fn allows_ipv6(&self) -> Result<bool> {
        let has_it = |it: &Presence| Namespace::open(&namespace::path_of(&it.netns)?)?.has_ipv6();
        self.roster.values().try_fold(true, |all, presence| Ok(all && has_it(presence)?))
    }

    pub fn roster(&self) -> Roster {
        self.roster.clone()
    }

    pub fn follow(mut self, control: Control, compiler: LiveScenario) -> Result<Option<Following>> {
        if self.targets.is_empty() {
            return Ok(None);
        }
        let (stop, stopped) = bounded(0);
        let follow = move || {
            let (mut looked, mut asked) = (Instant::now(), Instant::now());
            while stopped.recv_timeout(LOOK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let (start, asks) = (Instant::now(), asked.elapsed() >= ENGINE_INTERVAL);
                asked = if asks { start } else { asked };
                self.look(&control, &compiler, asks, std::mem::replace(&mut looked, start));
            }
            self.gaps
        };
        let thread = thread::Builder::new().name("knee-roster".into()).spawn(follow)?;
        Ok(Some(Following { stop, thread }))
    }

    /// What cannot be done now, as while a container is still starting, is tried again at the next look.
    fn look(
        &mut self,
        control: &Control,
        compiler: &LiveScenario,
        asks_engine: bool,
        last: Instant,
    ) {
        let members =
            self.project.as_deref().filter(|_| asks_engine).and_then(|it| nodes_of(it).ok());
        for (name, container) in members.into_iter().flatten() {
            self.targets.insert(name, Netns::Container(container));
        }
        for (name, target) in self.targets.clone() {
            let old = self.roster.get(&name).cloned();
            let is_same = |(_, inode): &(Presence, u64)| self.inodes.get(&name) == Some(inode);
            let found = match &old {
                Some(old) => look_at(&old.netns).ok().filter(is_same),
                None if asks_engine || !matches!(target, Netns::Container(_)) => {
                    look_at(&target).ok()
                }
                None => None,
            };
            let (new, inode) = found.unzip();
            if new == old || self.apply(control, compiler, &name, new.clone()).is_err() {
                continue;
            }
            self.inodes.extend(inode.map(|inode| (name.clone(), inode)));
            let news = match (old, new) {
                (_, None) => format!("{name} has stopped"),
                (None, Some(Presence { netns: Netns::Process(id), .. })) => {
                    self.note_gap(&name, "started", process::age_of(id).unwrap_or(last.elapsed()))
                }
                (None, _) => self.note_gap(&name, "started", last.elapsed()),
                _ => self.note_gap(&name, "changed its addresses", last.elapsed()),
            };
            log::warn!("{news}");
            let _ = control.with(|running| running.note_node(news));
        }
    }

    fn apply(
        &mut self,
        control: &Control,
        compiler: &LiveScenario,
        name: &str,
        presence: Option<Presence>,
    ) -> Result<()> {
        let mut roster = self.roster();
        roster.remove(name);
        roster.extend(presence.map(|presence| (name.into(), presence)));
        let add = |document: &mut Document| match &self.targets[name] {
            Netns::Container(container) => add_node(document, name, container),
            _ => Ok(()),
        };
        let compiler_for = |first: &Document| compiler.following(first, &roster);
        control.change(|running| running.follow_nodes(add, compiler_for))?;
        self.roster = roster;
        Ok(())
    }

    fn note_gap(&mut self, name: &str, deed: &str, time: Duration) -> String {
        let message =
            format!("{name} {deed}, and for up to {} ms it was not shaped", time.as_millis());
        let gap = Unmet { kind: UnmetKind::NodeMoved, message: message.clone() };
        self.gaps.extend((self.gaps.len() < MOST_GAPS).then_some(gap));
        message
    }
}

impl Following {
    /// Returns the times for which a node was not shaped.
    pub fn end(self) -> Vec<Unmet> {
        drop(self.stop);
        self.thread.join().unwrap_or_default()
    }
}

/// With its namespace's inode.
fn look_at(target: &Netns) -> Result<(Presence, u64)> {
    let netns = match target {
        Netns::Container(name) => Netns::Process(container::process_of(name)?),
        other => other.clone(),
    };
    let path = namespace::path_of(&netns)?;
    let (namespace, inode) = (Namespace::open(&path)?, path.metadata()?.ino());
    ensure!(
        !namespace.is_same(&Namespace::current()?),
        "{target} shares knee's own network, so it cannot be a node"
    );
    let netlink = namespace.run(|| Ok(Netlink::open()?))?;
    let addresses = netlink.addresses()?;
    let attached = |device: DeviceInfo| {
        let own = addresses.iter().filter(|(link, it)| *link == device.link && is_routable(*it));
        let addresses = Vec::from_iter(own.map(|(_, address)| *address));
        let (name, mtu) = (device.name, device.mtu.try_into().unwrap_or(u16::MAX));
        (!addresses.is_empty()).then_some(AttachedDevice { name, mtu, addresses })
    };
    let usable = |it: &DeviceInfo| is_way_out(it) && (it.is_ethernet || it.is_raw_ip);
    let devices = netlink.devices()?.into_iter().filter(usable).filter_map(attached).collect();
    Ok((Presence { netns, devices }, inode))
}
