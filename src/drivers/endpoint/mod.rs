//! Opens the model's endpoints, and keeps them in step with it.
//!
//! A new kind is a variant of [`EndpointKind`], a file here with an `open` that gives an [`Opened`],
//! and an arm in [`open`].

pub mod attachment;
mod background;
mod challenge;
pub mod container;
mod device;
mod devices;
mod diversion;
pub mod namespace;
pub mod opened;
mod probe;
pub mod relay;
mod tcp_buffers;
mod translations;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use challenge::challenge_all;
use devices::HostDevices;
use indexmap::IndexMap;
use namespace::{KernelDropCounter, NamespaceHandle};
use opened::{OpenContext, Opened, PortIo};

use crate::config::{Endpoint, EndpointKind, Model, Netns};
use crate::drivers::failure::Failure;
use crate::net::router::{Disruption, DisruptionKind, PortId, PortParams};
use crate::net::rules::Filter;
use crate::sys::poller::Poller;

/// Dropping it closes them. A namespace that was created goes with the last device in it.
#[derive(Default)]
pub struct Endpoints {
    /// They are opened first and together, since each one's routes depend on the others.
    pub devices: HostDevices,
    others: Vec<Arc<Open>>,
}

pub struct Open {
    model: Endpoint,
    opened: Mutex<Opened>,
}

fn open(endpoint: &Endpoint, network: OpenContext<'_>) -> Result<Opened> {
    match &endpoint.kind {
        // `HostDevices` has opened it.
        EndpointKind::Device(_) => Ok(Opened::default()),
        EndpointKind::Attachment(keys) => attachment::open(endpoint, keys, network),
        EndpointKind::Probe { device, reflector } => {
            probe::open(endpoint, device, *reflector, network)
        }
        EndpointKind::Translations { down_port } => {
            translations::open(endpoint, down_port, network)
        }
        EndpointKind::Relay { loopback_port, own_ports } => {
            relay::open(endpoint, *loopback_port, own_ports, network)
        }
        EndpointKind::Localhost { is_wanted, own_ports } => {
            relay::loopback::open(endpoint, *is_wanted, own_ports, network)
        }
        EndpointKind::Forward(forward) => relay::forward::open(endpoint, forward, network),
    }
}

impl Endpoints {
    /// The endpoints of `model`, and what the workers need of those that are new. `ids` has the id
    /// of each port. If it fails, everything is as it was.
    pub fn change_to(
        &self,
        model: &Model,
        ids: &[PortId],
        failure: &Failure,
    ) -> Result<(Self, Vec<(PortId, PortIo)>)> {
        let network =
            OpenContext { ports: &model.router.ports, ids, devices: &[], relay: None, failure };
        let (devices, mut io) = self.devices.change_to(&model.endpoints, network)?;
        let network = OpenContext { devices: &devices, ..network };
        let mut relay = self.others.iter().find_map(|open| open.lock().relay.clone());
        let mut keep_or_open = |model: &Endpoint| {
            let name = model.to_string();
            if let Some(old) = self.others.iter().find(|old| old.model.to_string() == name) {
                ensure!(
                    old.model == *model,
                    "it cannot change while it runs: remove it and add it again"
                );
                return Ok(old.clone());
            }
            let mut opened = open(model, OpenContext { relay: relay.as_ref(), ..network })?;
            relay = relay.take().or(opened.relay.clone());
            io.append(&mut opened.io);
            Ok(Arc::new(Open { model: model.clone(), opened: opened.into() }))
        };
        let others = (model.endpoints.iter())
            .filter(|endpoint| !matches!(endpoint.kind, EndpointKind::Device(_)))
            .map(|endpoint| keep_or_open(endpoint).with_context(|| endpoint.to_string()))
            .collect::<Result<_>>()?;
        devices.take_over_from(&self.devices)?;
        Ok((Self { devices, others }, io))
    }

    /// Ends the services of those that `next` does not keep. That must be before their ports go.
    pub fn end_all_but(&self, next: &Self) {
        let is_kept = |old| next.others.iter().any(|new| Arc::ptr_eq(new, old));
        self.others.iter().filter(|old| !is_kept(old)).for_each(|old| old.lock().service = None);
    }

    /// To be called before the workers commit `ports`. Returns what the user should know.
    pub fn follow(&self, ports: &[PortParams], close_gate: &dyn Fn(PortId)) -> Vec<String> {
        let follow = |open: &Arc<Open>| open.lock().service.as_mut()?.follow(ports, close_gate);
        self.others.iter().filter_map(follow).collect()
    }

    /// Does what a worker cannot for the disruptions in force. Returns those that have acted so.
    pub fn follow_disruptions(&self, all: &[Disruption]) -> Result<Vec<String>> {
        let offline = all.iter().find(|disruption| disruption.kind == DisruptionKind::Offline);
        let has_hosts = self.devices.set_up(offline.is_none())?;
        let mut met = Vec::from_iter(offline.filter(|_| has_hosts).map(|it| it.name.clone()));
        for open in &self.others {
            let followed = open.lock().service.as_mut().map(|it| it.follow_disruptions(all));
            met.extend(followed.transpose().with_context(|| open.model.to_string())?.flatten());
        }
        Ok(met)
    }

    /// Has the nodes' TCP connections that `filter` takes send a packet, even if they are idle.
    pub fn challenge_connections(&self, filter: &Filter) -> Result<()> {
        let hosts = self.devices.iter().filter(|device| device.node.netns != Netns::Current);
        let mut nodes = Vec::from_iter(hosts.map(|it| (it.handle.clone(), Some(it.link))));
        for opened in self.others.iter().map(|open| open.lock()) {
            let attached = opened.service.as_ref().and_then(|service| service.node());
            nodes.extend(attached.map(|(node, device)| (node, Some(device))));
            nodes.extend(opened.own_namespace.clone().map(|own| (own, None)));
        }
        challenge_all(&nodes, filter)
    }

    /// The nodes', each by its name.
    pub fn namespaces(&self) -> Vec<(String, Arc<NamespaceHandle>)> {
        let of_devices = self.devices.iter().map(|it| (it.node.name.clone(), it.handle.clone()));
        let attached = |open: &Arc<Open>| {
            Some((open.model.node.name.clone(), open.lock().service.as_ref()?.node()?.0))
        };
        of_devices.chain(self.others.iter().filter_map(attached)).collect()
    }

    /// The port of each proxy and published server, by its key.
    pub fn listening(&self) -> IndexMap<String, u16> {
        let port = |open: &Arc<Open>| {
            Some((open.model.to_string(), open.lock().service.as_ref()?.port()?))
        };
        self.others.iter().filter_map(port).collect()
    }

    /// Has `poller` wake when a device changes or a node may have gone. Says whether that is enough,
    /// or whether [`Self::watch_nodes`] must be called from time to time.
    pub fn announce_to(&self, poller: &Poller, token: usize) -> bool {
        // It fails only for one that is being watched already.
        self.devices.iter().for_each(|device| _ = poller.add(&device.handle.watch, token));
        let is_silent = |open: &&Arc<Open>| {
            let service = &open.lock().service;
            service.as_ref().is_some_and(|service| !service.watch_node(poller, token))
        };
        self.others.iter().filter(is_silent).count() == 0
    }

    pub fn has_attachments(&self) -> bool {
        self.others.iter().any(|open| matches!(open.model.kind, EndpointKind::Attachment(_)))
    }

    /// Ends those whose nodes have gone. Returns whether any is left whose node still can.
    pub fn watch_nodes(&self) -> bool {
        let watch = |open: &Arc<Open>| {
            let service = &mut open.lock().service;
            let has_lost_node = service.as_ref().and_then(|service| service.has_lost_node());
            if has_lost_node == Some(true) {
                log::info!("{}: {} has gone", open.model, open.model.node.netns);
                *service = None;
            }
            has_lost_node == Some(false)
        };
        self.others.iter().filter(|open| watch(open)).count() > 0
    }

    /// The attachments whose nodes or devices have gone.
    pub fn ended(&self) -> impl Iterator<Item = &Endpoint> {
        self.others.iter().filter(|open| open.has_ended()).map(|open| &open.model)
    }

    /// Leaves out those that have ended and are `sought`, so that the next change looks for them again.
    pub fn without_ended(&self, is_sought: impl Fn(&Endpoint) -> bool) -> Self {
        let kept = self.others.iter().filter(|open| !(open.has_ended() && is_sought(&open.model)));
        Self { devices: self.devices.clone(), others: kept.cloned().collect() }
    }

    /// While any may still have data to pass on, a count that grows as they do so.
    pub fn progress(&self) -> Option<usize> {
        let each = self.others.iter().filter_map(|open| open.lock().service.as_ref()?.progress());
        each.reduce(usize::wrapping_add)
    }

    pub fn drop_counters(&self) -> impl Iterator<Item = (PortId, KernelDropCounter)> {
        let of_devices = self.devices.iter().map(|device| (device.id, device.drop_counter.clone()));
        of_devices.chain(self.others.iter().flat_map(|open| open.lock().drop_counters.clone()))
    }

    /// Gives TCP room for the path in each namespace. Returns what it could not set.
    pub fn fit_tcp_buffers(&self, ports: &[PortParams]) -> Option<String> {
        let bytes = tcp_buffers::bytes_for(ports);
        let own = self.others.iter().filter_map(|open| open.lock().own_namespace.clone());
        let all = self.devices.iter().map(|device| device.handle.clone()).chain(own);
        let mut refusals =
            Vec::from_iter(all.filter_map(|it| tcp_buffers::allow(&it, bytes).err()));
        refusals.pop().map(|error| format!("{error:#}, so one TCP flow may not fill this path"))
    }
}

impl Open {
    fn has_ended(&self) -> bool {
        matches!(self.model.kind, EndpointKind::Attachment(_)) && self.lock().service.is_none()
    }

    fn lock(&self) -> MutexGuard<'_, Opened> {
        self.opened.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
