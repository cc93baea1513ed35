//! The hosts' side of the ports: namespaces, devices, addresses and routes.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::interface::{Interface, Site};
use super::protocol::HOST_PORT;
use crate::config::{Config, Netns};
use crate::router::{PortId, PortParams};
use crate::sys::netlink::{LinkWatch, Netlink};
use crate::sys::netns::Namespace;
use crate::sys::tun::Tun;

/// A namespace that was created goes with the last interface in it. All else goes with the devices.
#[derive(Default)]
pub struct Hosts {
    /// In the order of the config's ports that have devices.
    pub interfaces: Vec<Interface>,
}

impl Hosts {
    /// Makes the hosts match `config`. Returns the hosts that result, and their new devices.
    /// If it fails, the hosts are as they were.
    /// `ids` has the id of each port.
    pub fn change_to(&self, config: &Config, ids: &[PortId]) -> Result<(Self, Vec<(PortId, Tun)>)> {
        let (mut next, mut created) = (Self::default(), Vec::new());
        let mut ports = Vec::new();
        for ((port, device), &id) in config.router.ports.iter().zip(&config.devices).zip(ids) {
            let Some(device) = device else { continue };
            ports.push(port);
            let interface = match self.find(&port.name) {
                Some(old) => old.kept_for(port, device),
                None => self.site_for(&device.netns, &next).and_then(|site| {
                    let (interface, tun) = Interface::create(id, port, device, site)?;
                    created.push((interface.id, tun));
                    Ok(interface)
                }),
            };
            next.interfaces.push(interface.with_context(|| format!("port `{}`", port.name))?);
        }
        for index in 0..next.interfaces.len() {
            next.interfaces[index].routes = next.routes_for(index, &ports);
        }
        next.take_over_from(self).inspect_err(|_| self.restore_after(&next))?;
        Ok((next, created))
    }

    pub fn find(&self, name: &str) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.name == name)
    }

    /// A scenario's host goes by its router's name, and any other by its port's.
    pub fn site_of(&self, host: &str) -> Result<Arc<Site>> {
        let names = || {
            self.interfaces
                .iter()
                .map(|interface| interface.name.strip_prefix(HOST_PORT).unwrap_or(&interface.name))
        };
        let place = names().position(|name| name == host).with_context(|| {
            format!(
                "there is no host {host:?}; the hosts are {}",
                names().collect::<Vec<_>>().join(", ").escape_debug()
            )
        })?;
        Ok(self.interfaces[place].site.clone())
    }

    /// Linux removes a device's routes and IPv6 addresses when it goes down. This puts them back
    /// on each device that has come up since the last call.
    pub fn repair(&self) {
        for Interface { site, .. } in &self.interfaces {
            let raised = site.watch.take_raised();
            let is_raised =
                |other: &&Interface| Arc::ptr_eq(&other.site, site) && raised.contains(&other.link);
            self.interfaces.iter().filter(is_raised).for_each(Interface::repair);
        }
    }

    fn take_over_from(&self, old: &Self) -> Result<()> {
        // First, since a prefix may be moving from one port to another.
        old.remove_routes_not_in(self);
        for interface in &self.interfaces {
            interface
                .apply(old.find(&interface.name))
                .with_context(|| format!("port `{}`", interface.name))?;
        }
        Ok(())
    }

    /// Undoes the [`Self::change_to`] that gave `failed`.
    pub fn restore_after(&self, failed: &Self) {
        failed.remove_routes_not_in(self);
        for interface in &self.interfaces {
            let _ = interface.site.netlink.set_sizes(
                interface.link,
                interface.mtu,
                interface.device.txqueuelen,
            );
            interface.repair();
        }
    }

    fn remove_routes_not_in(&self, other: &Self) {
        for interface in &self.interfaces {
            let kept = other.find(&interface.name).map(|kept| &kept.routes);
            for &prefix in interface
                .routes
                .iter()
                .filter(|prefix| kept.is_none_or(|kept| !kept.contains(prefix)))
            {
                // It names our own device, so it cannot remove anyone else's. It may be gone already.
                let _ = interface.site.netlink.remove_route(interface.link, prefix);
            }
        }
    }

    fn site_for(&self, netns: &Netns, next: &Self) -> Result<Arc<Site>> {
        let namespace = match netns {
            Netns::Current => Namespace::current()?,
            Netns::Named(name) => Namespace::named(name)?,
            Netns::Path(path) => Namespace::open(path)?,
        };
        let mut sites =
            self.interfaces.iter().chain(&next.interfaces).map(|interface| &interface.site);
        if let Some(site) = sites.find(|site| site.namespace.is_same(&namespace)) {
            return Ok(site.clone());
        }
        let (netlink, watch) = namespace.run(|| Ok((Netlink::open()?, LinkWatch::open()?)))?;
        Ok(Arc::new(Site { namespace, netlink, watch, tcp_buffer_bytes: 0.into() }))
    }

    /// What a port's namespace should send into it.
    fn routes_for(&self, index: usize, ports: &[&PortParams]) -> BTreeSet<IpNet> {
        let Interface { site, device, .. } = &self.interfaces[index];
        let is_here = |other: &usize| Arc::ptr_eq(&self.interfaces[*other].site, site);

        let mut routes = BTreeSet::new();
        if device.default_route.unwrap_or(site.namespace.is_owned()) {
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
