//! The hosts' side of the ports: namespaces, devices, addresses and routes.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::io::ErrorKind;

use anyhow::{Context, Result, anyhow, ensure};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::config::{Config, Device, Netns};
use crate::router::{PortId, PortParams};
use crate::sys::netlink::{Link, Netlink};
use crate::sys::netns::Namespace;
use crate::sys::tun::Tun;

/// Dropping it removes the namespaces that it created. All else goes with the devices.
pub struct Network {
    sites: Vec<Site>,
    attachments: Vec<Attachment>,
}

/// A namespace with at least one port in it.
struct Site {
    namespace: Namespace,
    netlink: Netlink,
}

struct Attachment {
    site: usize,
    link: Link,
    /// Kept for when the device has been deleted.
    kernel_dropped: Cell<u64>,
}

impl Network {
    pub fn build(config: &Config) -> Result<(Self, Vec<Tun>)> {
        let mut network = Self { sites: Vec::new(), attachments: Vec::new() };
        let ports = &config.router.ports;
        let mut devices = Vec::new();
        for (port, device) in ports.iter().zip(&config.devices) {
            devices.push(
                network.attach(port, device).with_context(|| format!("port `{}`", port.name))?,
            );
        }
        for (id, port) in ports.iter().enumerate() {
            network.add_routes(id, config).with_context(|| format!("port `{}`", port.name))?;
        }
        Ok((network, devices))
    }

    /// Packets that the device dropped before knee could read them.
    pub fn kernel_dropped(&self, port: PortId) -> u64 {
        let attachment = &self.attachments[port];
        if let Ok(dropped) = self.sites[attachment.site].netlink.tx_dropped(attachment.link) {
            attachment.kernel_dropped.set(dropped);
        }
        attachment.kernel_dropped.get()
    }

    fn attach(&mut self, port: &PortParams, device: &Device) -> Result<Tun> {
        let site = self.site_for(&device.netns)?;
        let Site { namespace, netlink } = &self.sites[site];
        // Opening a persistent TUN of this name would succeed, and leave our addresses on it.
        ensure!(
            netlink.find(&port.name).is_err(),
            "its namespace already has a device of this name"
        );
        let tun = namespace.run(|| Tun::create(&port.name, device.offload))?;
        let link = netlink.find(&port.name)?;
        (netlink.silence(link))
            .and_then(|()| netlink.set_sizes(link, port.mtu, device.txqueuelen))
            .and_then(|()| netlink.bring_up(link))
            .context("cannot set the device up")?;
        for &address in &port.subnets {
            netlink
                .add_address(link, address)
                .with_context(|| format!("cannot add the address {address}"))?;
        }
        self.attachments.push(Attachment { site, link, kernel_dropped: Cell::new(0) });
        Ok(tun)
    }

    fn site_for(&mut self, netns: &Netns) -> Result<usize> {
        let namespace = match netns {
            Netns::Current => Namespace::current()?,
            Netns::Named(name) => Namespace::named(name)?,
            Netns::Path(path) => Namespace::open(path)?,
        };
        if let Some(site) = self.sites.iter().position(|site| site.namespace.is_same(&namespace)) {
            return Ok(site);
        }
        let netlink = namespace.run(|| Ok(Netlink::open()?))?;
        self.sites.push(Site { namespace, netlink });
        Ok(self.sites.len() - 1)
    }

    fn add_routes(&self, port: PortId, config: &Config) -> Result<()> {
        let Attachment { site, link, .. } = self.attachments[port];
        for prefix in self.routes_for(port, config) {
            self.sites[site].netlink.add_route(link, prefix).map_err(|error| {
                match error.kind() {
                    ErrorKind::AlreadyExists => {
                        anyhow!("its namespace already has a route to {prefix}")
                    }
                    _ => anyhow!("cannot add a route to {prefix}: {error}"),
                }
            })?;
        }
        Ok(())
    }

    /// What a port's namespace should send into it.
    fn routes_for(&self, port: PortId, config: &Config) -> BTreeSet<IpNet> {
        let ports = &config.router.ports;
        let site = self.attachments[port].site;
        let is_here = |other: &PortId| self.attachments[*other].site == site;
        let is_default =
            config.devices[port].default_route.unwrap_or(self.sites[site].namespace.is_owned());

        let mut routes = BTreeSet::new();
        if is_default {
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
        routes.retain(|prefix| carriers[usize::from(prefix.addr().is_ipv4())] == Some(port));
        routes
    }
}
