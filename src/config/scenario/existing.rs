//! Attaching to the devices of nodes that exist, so that what they send one another takes its link.
//!
//! A packet is diverted only as it leaves its sender, so a pair's delay is applied once.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Context, Result};

use super::nodes::Node;
use super::wiring::Wiring;
use crate::config::{self, Attachment, Endpoint, EndpointKind, Netns};
use crate::net::router::PortParams;
use crate::net::rules::Filter;

/// Of the nodes that exist, those that are running, by name.
pub type Roster = BTreeMap<String, Presence>;

#[derive(Clone, Debug, PartialEq)]
pub struct Presence {
    /// A container's is that of its present process.
    pub netns: Netns,
    pub devices: Vec<AttachedDevice>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AttachedDevice {
    pub name: String,
    pub mtu: u16,
    pub addresses: Vec<IpAddr>,
}

impl Presence {
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.devices.iter().flat_map(|device| device.addresses.iter().copied())
    }
}

pub fn attach(nodes: &[Node], roster: &Roster, wiring: &mut Wiring) -> Result<Vec<Endpoint>> {
    let mut endpoints = Vec::new();
    for (router, node) in nodes.iter().enumerate() {
        let Some(presence) = roster.get(&node.name) else { continue };
        let others = roster.iter().filter(|(name, _)| **name != node.name);
        let hosts =
            Vec::from_iter(others.flat_map(|(_, it)| it.addresses()).map(|it| it.to_string()));
        let hosts = Some(format!("host {}", hosts.join(" or "))).filter(|_| !hosts.is_empty());
        for device in &presence.devices {
            let names = ["up", "down"].map(|way| format!("{} {} {way}", node.name, device.name));
            for (way, outside) in node.outside.iter().enumerate() {
                let mut port = outside.clone().unwrap_or_else(|| PortParams::plain(""));
                (port.name, port.mtu) = (names[way].clone(), device.mtu);
                port.bridged_to = Some(names[1 - way].clone());
                if let Some(hosts) = &hosts {
                    port.to_other_nodes = (way == 1).then(|| filter(hosts)).transpose()?;
                    let only =
                        port.rules.only.as_ref().map(|only| format!(" and ({})", only.text()));
                    let rest = format!("not ({hosts}){}", only.unwrap_or_default());
                    port.rules.only = outside.as_ref().map(|_| filter(&rest)).transpose()?;
                }
                let place = wiring.add_port(router, port);
                let own = device.addresses.iter().filter(|_| way == 0);
                wiring.params.mesh.own_addresses.extend(own.map(|&address| (address, place)));
            }
            let [port, down_port] = names;
            let (name, device) =
                (format!("{}.{}", node.name, device.name), Some(device.name.clone()));
            endpoints.push(Endpoint {
                port,
                node: config::Node { name, netns: presence.netns.clone() },
                kind: EndpointKind::Attachment(Attachment {
                    device,
                    down_port,
                    passes_in_kernel: true,
                    fails_open: false,
                }),
            });
        }
    }
    Ok(endpoints)
}

fn filter(text: &str) -> Result<Filter> {
    text.parse().map_err(anyhow::Error::msg).context("the nodes have too many addresses")
}
