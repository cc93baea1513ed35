//! The model of `knee link`: a config with the ports `client` and `server`, for which knee chooses
//! the namespaces and addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Result, ensure};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use toml::Value;

use super::config_file::compile_with;
use super::{Compiler, Document, Endpoint, EndpointKind, Model, Netns, Node, SMALLEST_IPV6_MTU};
use crate::net::aliases::{LINK_LOCAL, LOOPBACK};
use crate::net::keys::Section;
use crate::net::router::PortParams;

/// Each is a node, and the port that leads to it.
pub const CLIENT: &str = "client";
pub const SERVER: &str = "server";

/// What the client can reach across the link.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    Peer,
    /// Also the far end's loopback.
    Loopback,
    /// Also whatever the far end can.
    Outside,
}

#[derive(Clone, Copy, PartialEq)]
pub enum FarEnd {
    /// A namespace of its own, for a server that knee starts.
    Server,
    Caller,
    /// An empty namespace, where no device may be added to the caller's.
    StandIn,
}

#[derive(Clone)]
pub struct LinkLayout {
    /// The first two bytes of its IPv4 addresses, and the third.
    pub block: [u8; 2],
    pub number: u8,
    pub has_ipv6: bool,
    pub far_end: FarEnd,
    pub reach: Reach,
    pub has_relay: bool,
    /// An [`EndpointKind::Relay`], once the server has started.
    pub relay: Option<EndpointKind>,
}

impl LinkLayout {
    /// Between two namespaces of its own, in the range that RFC 2544 keeps for tests.
    pub fn plain(document: &Document) -> Self {
        let mut ports = document.get("port").and_then(Value::as_table).into_iter().flatten();
        let mtu = |port: &Value| port.get("mtu")?.as_integer();
        let has_ipv6 =
            ports.all(|(_, port)| mtu(port).is_none_or(|mtu| mtu >= SMALLEST_IPV6_MTU.into()));
        let (far_end, reach) = (FarEnd::Server, Reach::Peer);
        Self { block: [198, 18], number: 0, has_ipv6, far_end, reach, has_relay: true, relay: None }
    }

    /// That of the far end's device, in the caller's namespace.
    pub fn device_name(number: u8) -> String {
        format!("knee{number}")
    }

    /// The config with which `knee run` makes the same link.
    pub fn to_config(&self, document: &Document) -> Result<String> {
        fn list<T: ToString>(items: &[T]) -> Value {
            Vec::from_iter(items.iter().map(T::to_string)).into()
        }
        let mut written = document.clone();
        for port in &self.compile(document)?.router.ports[..2] {
            let keys = [
                ("netns", port.name.as_str().into()),
                ("host", list(&port.subnets)),
                ("address", list(&port.addresses)),
                ("routes", list(&port.routes)),
            ];
            for (key, value) in keys {
                let key = format!("port.{}.{key}", port.name);
                if document.get(&key).is_none() && value != list::<IpNet>(&[]) {
                    written.set(&key, value)?;
                }
            }
        }
        Ok(written.to_toml())
    }

    /// What the user has set stays as it is.
    fn wire(&self, port: &mut PortParams, endpoint: &mut Endpoint, keys: &Section<'_>) {
        let is_client = port.name == CLIENT;
        let (EndpointKind::Device(device), CLIENT | SERVER) = (&mut endpoint.kind, &*port.name)
        else {
            return;
        };
        let is_callers = !is_client && self.far_end == FarEnd::Caller;
        device.default_route.get_or_insert(!is_callers);
        if is_callers && !keys.has("device") {
            device.name = Self::device_name(self.number);
        }
        if !is_callers && !keys.has("netns") {
            endpoint.node.netns = Netns::Private { asks_for_ecn: true };
        }
        let subnet = if is_client { 0 } else { 4 };
        if !keys.has("host") {
            let hosts = self.addresses(subnet, 2).zip([30, 64]);
            port.subnets = hosts.map(|(host, len)| IpNet::new_assert(host, len)).collect();
        }
        if !keys.has("address") {
            port.addresses = self.addresses(subnet, 1).collect();
        }
        if !is_client {
            port.routes.extend(self.relayed());
        } else if !keys.has("routes") {
            // The addresses that a NAT rebinds to.
            port.routes
                .extend(self.addresses(192, 0).take(1).map(|first| IpNet::new_assert(first, 26)));
        }
    }

    /// IPv4 first.
    fn addresses(&self, subnet: u8, host: u8) -> impl Iterator<Item = IpAddr> {
        let ipv4 = Ipv4Addr::new(self.block[0], self.block[1], self.number, subnet + host);
        let [number, subnet, host] = [self.number, subnet, subnet + host].map(u16::from);
        let ipv6 = Ipv6Addr::new(0xfd6b, 0x6e65, number, subnet, 0, 0, 0, host);
        [ipv4.into()].into_iter().chain(self.has_ipv6.then_some(ipv6.into()))
    }

    fn relayed(&self) -> Vec<IpNet> {
        let everything = [Ipv4Net::default().into(), Ipv6Net::default().into()];
        let prefixes = match self.reach {
            Reach::Peer => &[][..],
            Reach::Loopback => &[LOOPBACK],
            Reach::Outside => &[LOOPBACK, LINK_LOCAL, everything],
        };
        prefixes.concat().into_iter().filter(|it| self.has_ipv6 || it.addr().is_ipv4()).collect()
    }
}

impl Compiler for LinkLayout {
    fn compile(&self, document: &Document) -> Result<Model> {
        let (mut model, forwards) =
            compile_with(document, &|port, endpoint, keys| self.wire(port, endpoint, keys))?;
        ensure!(
            self.has_relay || forwards.is_empty(),
            "a proxy or a published port needs the relay, which --no-outside goes without"
        );
        let Some(relay @ EndpointKind::Relay { own_ports, .. }) = &self.relay else {
            return Ok(model);
        };
        let [client, mut server] = [0, 1].map(|place| model.endpoints[place].clone());
        if self.far_end == FarEnd::StandIn {
            server.node = Node { name: "caller".into(), netns: Netns::Current };
        }
        // Without it, a server of the link's own can still be reached at KNEE_PEER.
        let localhost = EndpointKind::Localhost {
            is_wanted: self.reach == Reach::Outside,
            own_ports: own_ports.clone(),
        };
        let at_client =
            [localhost].into_iter().chain(forwards.into_iter().map(EndpointKind::Forward));
        model.endpoints.push(Endpoint { kind: relay.clone(), ..server });
        model.endpoints.extend(at_client.map(|kind| Endpoint { kind, ..client.clone() }));
        Ok(model)
    }
}
