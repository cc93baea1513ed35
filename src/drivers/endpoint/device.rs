//! One port's device, in its namespace.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, anyhow, ensure};
use ipnet::IpNet;

use crate::config::Device;
use crate::net::router::{PortId, PortParams};
use crate::sys::netlink::{Link, LinkWatch, Netlink};
use crate::sys::netns::Namespace;
use crate::sys::packet_io::PacketIo;
use crate::sys::tun::create_tun;

/// A namespace with at least one port in it.
pub struct Site {
    pub namespace: Namespace,
    pub netlink: Netlink,
    pub watch: LinkWatch,
    /// The size to which TCP's buffers may grow there, as far as knee has seen to it.
    pub tcp_buffer_bytes: AtomicU64,
}

impl Site {
    pub fn open(namespace: Namespace) -> Result<Arc<Self>> {
        let (netlink, watch) = namespace.run(|| Ok((Netlink::open()?, LinkWatch::open()?)))?;
        Ok(Arc::new(Self { namespace, netlink, watch, tcp_buffer_bytes: 0.into() }))
    }

    /// Brings a device that has just been created up, with nothing to say for itself.
    pub fn bring_up(&self, name: &str, mtu: u16, txqueuelen: u32) -> Result<Link> {
        let link = self.netlink.find(name)?;
        (self.netlink.silence(link))
            .and_then(|()| self.netlink.set_sizes(link, mtu, txqueuelen))
            .and_then(|()| self.netlink.bring_up(link))
            .context("cannot set the device up")?;
        Ok(link)
    }
}

/// Counts the packets that one of a port's devices dropped before knee could read them.
pub struct Unread {
    pub port: PortId,
    pub site: Arc<Site>,
    link: Link,
    /// Kept for when the device has been deleted.
    count: AtomicU64,
}

impl Unread {
    pub fn new(port: PortId, site: Arc<Site>, link: Link) -> Self {
        Self { port, site, link, count: 0.into() }
    }

    pub fn count(&self) -> u64 {
        let now = self.site.netlink.tx_dropped(self.link).unwrap_or(0);
        self.count.fetch_max(now, Relaxed).max(now)
    }
}

#[derive(Clone)]
pub struct Interface {
    pub id: PortId,
    pub name: String,
    pub takes_bundles: bool,
    pub device: Device,
    pub subnets: Vec<IpNet>,
    pub mtu: u16,
    pub routes: BTreeSet<IpNet>,
    pub site: Arc<Site>,
    pub link: Link,
    pub unread: Arc<Unread>,
}

impl Interface {
    pub fn create(
        id: PortId,
        port: &PortParams,
        device: &Device,
        site: Arc<Site>,
    ) -> Result<(Self, PacketIo)> {
        let Site { namespace, netlink, .. } = &*site;
        // Opening a persistent TUN of this name would succeed, and leave our addresses on it.
        ensure!(
            netlink.find(&device.name).is_err(),
            "its namespace already has a device called {}",
            device.name
        );
        ensure!(
            port.subnets.iter().all(|subnet| subnet.addr().is_ipv4()) || namespace.has_ipv6()?,
            "IPv6 is turned off in its namespace (net.ipv6.conf.default.disable_ipv6): give it only an IPv4 `host`"
        );
        let tun = namespace.run(|| create_tun(&device.name, device.offload))?;
        let link = site.bring_up(&device.name, port.mtu, device.txqueuelen)?;
        for &address in &port.subnets {
            netlink
                .add_address(link, address)
                .with_context(|| format!("cannot add the address {address}"))?;
        }
        let interface = Self {
            id,
            name: port.name.clone(),
            takes_bundles: tun.has_virtio_header,
            device: device.clone(),
            subnets: port.subnets.clone(),
            mtu: port.mtu,
            routes: BTreeSet::new(),
            unread: Unread::new(id, site.clone(), link).into(),
            site,
            link,
        };
        Ok((interface, tun))
    }

    pub fn kept_for(&self, port: &PortParams, device: &Device) -> Result<Self> {
        let fixed = [
            ("netns", device.netns == self.device.netns),
            ("device", device.name == self.device.name),
            ("offload", device.offload == self.device.offload),
            ("host", port.subnets == self.subnets),
        ];
        for (key, is_same) in fixed {
            ensure!(
                is_same,
                "`{key}` cannot change on a running port: remove the port and add it again"
            );
        }
        Ok(Self { device: device.clone(), mtu: port.mtu, ..self.clone() })
    }

    /// Sets what differs from `old`.
    pub fn apply(&self, old: Option<&Self>) -> Result<()> {
        let netlink = &self.site.netlink;
        if old.is_some_and(|old| {
            (old.mtu, old.device.txqueuelen) != (self.mtu, self.device.txqueuelen)
        }) {
            netlink
                .set_sizes(self.link, self.mtu, self.device.txqueuelen)
                .context("cannot change the device")?;
        }
        for &prefix in
            self.routes.iter().filter(|prefix| old.is_none_or(|old| !old.routes.contains(prefix)))
        {
            netlink.add_route(self.link, prefix).or_else(|error| match error.kind() {
                ErrorKind::AlreadyExists => {
                    Err(anyhow!("its namespace already has a route to {prefix}"))
                }
                // A device that is down gets its routes when it comes back, and one that is gone needs none.
                _ if !netlink.is_up(self.link) => Ok(()),
                _ => Err(anyhow!("cannot add a route to {prefix}: {error}")),
            })?;
        }
        Ok(())
    }

    /// Whatever is still there makes its own request fail, harmlessly.
    pub fn repair(&self) {
        let netlink = &self.site.netlink;
        self.subnets.iter().for_each(|&address| drop(netlink.add_address(self.link, address)));
        self.routes.iter().for_each(|&prefix| drop(netlink.add_route(self.link, prefix)));
    }
}
