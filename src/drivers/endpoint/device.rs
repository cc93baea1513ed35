//! The endpoint that is a TUN device of knee's own, in its node's namespace.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use ipnet::IpNet;

use super::namespace::{KernelDropCounter, NamespaceHandle};
use crate::config::{Device, Node};
use crate::net::router::{PortId, PortParams};
use crate::sys::netlink::IfIndex;
use crate::sys::packet_io::PacketIo;
use crate::sys::tun::create_tun;

#[derive(Clone)]
pub struct HostDevice {
    pub id: PortId,
    pub port: String,
    pub node: Node,
    pub keys: Device,
    pub takes_gso: bool,
    pub subnets: Vec<IpNet>,
    pub mtu: u16,
    pub routes: BTreeSet<IpNet>,
    pub handle: Arc<NamespaceHandle>,
    pub link: IfIndex,
    pub drop_counter: KernelDropCounter,
}

impl HostDevice {
    pub fn create(
        id: PortId,
        port: &PortParams,
        node: &Node,
        keys: &Device,
        handle: Arc<NamespaceHandle>,
    ) -> Result<(Self, PacketIo)> {
        let NamespaceHandle { namespace, netlink, .. } = &*handle;
        // Opening a persistent TUN of this name would succeed, and leave our addresses on it.
        let name = &keys.name;
        ensure!(netlink.find(name).is_err(), "its namespace already has a device called {name}");
        ensure!(
            port.subnets.iter().all(|subnet| subnet.addr().is_ipv4()) || namespace.has_ipv6()?,
            "IPv6 is turned off in its namespace (net.ipv6.conf.default.disable_ipv6): give it only an IPv4 `host`"
        );
        let tun = namespace.run(|| create_tun(&keys.name, keys.offload))?;
        let link = handle.bring_up(&keys.name, port.mtu, keys.txqueuelen)?;
        for &address in &port.subnets {
            netlink
                .add_address(link, address)
                .with_context(|| format!("cannot add the address {address}"))?;
        }
        let device = Self {
            id,
            port: port.name.clone(),
            node: node.clone(),
            keys: keys.clone(),
            takes_gso: tun.has_virtio_header,
            subnets: port.subnets.clone(),
            mtu: port.mtu,
            routes: BTreeSet::new(),
            drop_counter: handle.drop_counter(link),
            handle,
            link,
        };
        Ok((device, tun))
    }

    /// Whether the two are in one namespace.
    pub fn is_beside(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.handle, &other.handle)
    }

    pub fn kept_for(&self, port: &PortParams, node: &Node, keys: &Device) -> Result<Self> {
        let fixed = [
            ("netns", *node == self.node),
            ("device", keys.name == self.keys.name),
            ("offload", keys.offload == self.keys.offload),
            ("host", port.subnets == self.subnets),
        ];
        for (key, is_same) in fixed {
            ensure!(
                is_same,
                "`{key}` cannot change on a running port: remove the port and add it again"
            );
        }
        Ok(Self { keys: keys.clone(), mtu: port.mtu, ..self.clone() })
    }

    /// Sets what differs from `old`.
    pub fn apply(&self, old: Option<&Self>) -> Result<()> {
        let netlink = &self.handle.netlink;
        if old.is_some_and(|old| (old.mtu, old.keys.txqueuelen) != (self.mtu, self.keys.txqueuelen))
        {
            netlink
                .set_sizes(self.link, self.mtu, self.keys.txqueuelen)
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
        let netlink = &self.handle.netlink;
        self.subnets.iter().for_each(|&address| drop(netlink.add_address(self.link, address)));
        self.routes.iter().for_each(|&prefix| drop(netlink.add_route(self.link, prefix)));
    }
}
