//! The hosts' side of the ports: namespaces, devices, addresses and routes.

pub mod attachment;
pub mod container;
pub mod device;
pub mod relay;
pub mod tcp_buffers;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use attachment::Attachment;
use device::{Interface, Site, Unread};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::config::scenario::layout::HOST_PORT;
use crate::config::{Attach, Config, Netns};
use crate::net::router::{PortId, PortParams};
use crate::sys::netns::Namespace;
use crate::sys::packet_io::PacketIo;

/// A namespace that was created goes with the last interface in it. All else goes with the devices.
#[derive(Default)]
pub struct Hosts {
    /// In the order of the config's ports that have devices.
    pub interfaces: Vec<Interface>,
    pub attachments: Vec<Arc<Attachment>>,
}

impl Hosts {
    /// Makes the hosts match `config`. Returns the hosts that result, and their new devices.
    /// If it fails, the hosts are as they were.
    /// `ids` has the id of each port.
    pub fn change_to(
        &self,
        config: &Config,
        ids: &[PortId],
    ) -> Result<(Self, Vec<(PortId, PacketIo)>)> {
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
        for attach in &config.attachments {
            let id_of = |name: &String| {
                config
                    .router
                    .ports
                    .iter()
                    .position(|port| port.name == *name)
                    .map_or(0, |place| ids[place])
            };
            let attachment = self.attach(attach, attach.ports.each_ref().map(id_of), &mut created);
            next.attachments.push(
                attachment.with_context(|| format!("attach.{}", attach.name.escape_debug()))?,
            );
        }
        next.take_over_from(self).inspect_err(|_| self.restore_after(&next))?;
        Ok((next, created))
    }

    fn attach(
        &self,
        config: &Attach,
        ports: [PortId; 2],
        created: &mut Vec<(PortId, PacketIo)>,
    ) -> Result<Arc<Attachment>> {
        if let Some(old) = self.attachments.iter().find(|old| old.config.name == config.name) {
            ensure!(
                old.config == *config,
                "it cannot change while it runs: remove it and add it again"
            );
            return Ok(old.clone());
        }
        let (attachment, taps) = Attachment::create(config, ports)?;
        created.extend(ports.into_iter().zip(taps));
        Ok(attachment.into())
    }

    /// Lets go of the devices that `next` does not keep, before their ports go.
    pub fn end_attachments_not_in(&self, next: &Self) {
        let is_kept = |old| next.attachments.iter().any(|new| Arc::ptr_eq(new, old));
        self.attachments.iter().filter(|old| !is_kept(old)).for_each(|old| old.end());
    }

    /// Ends the attachments whose containers have stopped. Returns whether any goes on.
    pub fn watch_attachments(&self) -> bool {
        for attachment in
            self.attachments.iter().filter(|it| !it.has_ended() && it.is_target_gone())
        {
            log::info!(
                "attach.{}: {} has gone",
                attachment.config.name.escape_debug(),
                attachment.config.target
            );
            attachment.end();
        }
        self.attachments.iter().any(|attachment| !attachment.has_ended())
    }

    /// So that the next change looks for their targets again.
    pub fn take_ended_attachments(&mut self) -> Vec<Arc<Attachment>> {
        self.attachments.extract_if(.., |attachment| attachment.has_ended()).collect()
    }

    pub fn unread(&self) -> impl Iterator<Item = &Unread> {
        let of_interfaces = self.interfaces.iter().map(|interface| &*interface.unread);
        of_interfaces.chain(self.attachments.iter().flat_map(|attachment| &attachment.unread))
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
        ensure!(!self.interfaces.is_empty(), "this daemon has only attachments, and no hosts");
        let place = names().position(|name| name == host).with_context(|| {
            format!(
                "there is no host {host:?}; the hosts are {}",
                names().collect::<Vec<_>>().join(", ").escape_debug()
            )
        })?;
        Ok(self.interfaces[place].site.clone())
    }

    /// The addresses of the other host, if there is just one.
    pub fn peers_of(&self, site: &Arc<Site>) -> Vec<IpAddr> {
        let mut others = self.interfaces.iter().filter(|other| !Arc::ptr_eq(&other.site, site));
        match (others.next(), others.next()) {
            (Some(only), None) => only.subnets.iter().map(IpNet::addr).collect(),
            _ => Vec::new(),
        }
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
        Site::open(namespace)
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
