//! The ports' TUN devices taken together: their nodes, and the routes that lead into them.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use derive_more::Deref;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::device::HostDevice;
use super::namespace::{self, NamespaceHandle};
use super::opened::{OpenContext, PortIo};
use crate::config::{Endpoint, EndpointKind, Netns};
use crate::net::router::{PortId, PortParams};

/// In the order of the model's endpoints.
#[derive(Clone, Default, Deref)]
pub struct HostDevices(Vec<HostDevice>);

impl HostDevices {
    /// Creates those that are new. The routes are left to [`Self::take_over_from`].
    pub fn change_to(
        &self,
        endpoints: &[Endpoint],
        network: OpenContext<'_>,
    ) -> Result<(Self, Vec<(PortId, PortIo)>)> {
        let (mut next, mut created, mut ports) = (Self::default(), Vec::new(), Vec::new());
        for endpoint @ Endpoint { port, node, kind } in endpoints {
            let EndpointKind::Device(keys) = kind else { continue };
            let (id, port) = network.port(port)?;
            ports.push(port);
            let device = match self.find(&port.name) {
                Some(old) => old.kept_for(port, node, keys),
                None => self.handle_for(&node.netns, &next).and_then(|handle| {
                    let (device, tun) = HostDevice::create(id, port, node, keys, handle)?;
                    created.push((id, PortIo::Own(tun)));
                    Ok(device)
                }),
            };
            next.0.push(device.with_context(|| endpoint.to_string())?);
        }
        for index in 0..next.len() {
            next.0[index].routes = next.routes_for(index, &ports);
        }
        Ok((next, created))
    }

    pub fn find(&self, port: &str) -> Option<&HostDevice> {
        self.iter().find(|device| device.port == port)
    }

    /// A node's namespace, and the addresses of `peer` or else of the only other node.
    pub fn node(
        &self,
        name: &str,
        peer: Option<&str>,
    ) -> Result<(Arc<NamespaceHandle>, Vec<IpAddr>)> {
        ensure!(!self.is_empty(), "this daemon has only attachments, and no hosts");
        let device = self.iter().find(|device| device.node.name == name).with_context(|| {
            let names = Vec::from_iter(self.iter().map(|device| &*device.node.name));
            format!("there is no host {name:?}; the hosts are {}", names.join(", ").escape_debug())
        })?;
        let mut peers = self.iter().filter(|other| match peer {
            Some(peer) => other.node.name == peer,
            None => !other.is_beside(device),
        });
        let only = peers.next().filter(|_| peers.next().is_none());
        Ok((
            device.handle.clone(),
            only.iter().flat_map(|it| &it.subnets).map(IpNet::addr).collect(),
        ))
    }

    /// Linux removes a device's routes and IPv6 addresses when it goes down. This puts them back
    /// on each device that has come up since the last call.
    pub fn repair(&self) {
        for device in self.iter() {
            let raised = device.handle.watch.take_raised();
            let is_raised =
                |other: &&HostDevice| other.is_beside(device) && raised.contains(&other.link);
            self.iter().filter(is_raised).for_each(HostDevice::repair);
        }
    }

    /// Sets the devices of the hosts that knee made down, or up again. Says whether there are any.
    pub fn set_up(&self, is_up: bool) -> Result<bool> {
        let is_made = |device: &&HostDevice| {
            matches!(device.node.netns, Netns::Private { .. }) || device.handle.namespace.is_owned()
        };
        for device in self.iter().filter(is_made) {
            device.handle.netlink.set_up(device.link, is_up)?;
            is_up.then(|| device.repair());
        }
        Ok(self.iter().any(|device| is_made(&device)))
    }

    /// If it fails, the old ones are as they were.
    pub fn take_over_from(&self, old: &Self) -> Result<()> {
        // First, since a prefix may be moving from one port to another.
        old.remove_routes_not_in(self);
        let apply = |device: &HostDevice| {
            device.apply(old.find(&device.port)).with_context(|| format!("port `{}`", device.port))
        };
        self.iter().try_for_each(apply).inspect_err(|_| old.restore_after(self))
    }

    /// Undoes the taking over by `failed`.
    pub fn restore_after(&self, failed: &Self) {
        failed.remove_routes_not_in(self);
        for device in self.iter() {
            let _ =
                device.handle.netlink.set_sizes(device.link, device.mtu, device.keys.txqueuelen);
            device.repair();
        }
    }

    fn remove_routes_not_in(&self, other: &Self) {
        for device in self.iter() {
            let kept = other.find(&device.port).map(|kept| &kept.routes);
            for &prefix in device.routes.difference(kept.unwrap_or(&BTreeSet::new())) {
                // It names our own device, so it cannot remove anyone else's. It may be gone already.
                let _ = device.handle.netlink.remove_route(device.link, prefix);
            }
        }
    }

    fn handle_for(&self, netns: &Netns, next: &Self) -> Result<Arc<NamespaceHandle>> {
        let namespace = namespace::open(netns)?;
        match self.iter().chain(next.iter()).find(|it| it.handle.namespace.is_same(&namespace)) {
            Some(device) => Ok(device.handle.clone()),
            None => NamespaceHandle::new(namespace),
        }
    }

    /// What a device's namespace should send into it. `ports` has each device's.
    fn routes_for(&self, index: usize, ports: &[&PortParams]) -> BTreeSet<IpNet> {
        let device = &self[index];
        let is_here = |other: &usize| self[*other].is_beside(device);
        let mut routes = BTreeSet::new();
        if device.keys.default_route.unwrap_or(device.handle.namespace.is_owned()) {
            routes.extend([IpNet::from(Ipv4Net::default()), Ipv6Net::default().into()]);
        } else {
            let elsewhere = (0..ports.len()).filter(|other| !is_here(other));
            routes.extend(elsewhere.flat_map(|other| ports[other].prefixes()));
        }
        // Of several ports in one namespace, the first that has a family carries it.
        let carrier = |is_ipv4| {
            (0..ports.len()).filter(is_here).find(|&other| ports[other].has_family(is_ipv4))
        };
        let carriers = [carrier(false), carrier(true)];
        routes.retain(|prefix| carriers[usize::from(prefix.addr().is_ipv4())] == Some(index));
        routes
    }
}
