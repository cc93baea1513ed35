//! The two ends of a link: their namespaces, the router between them, and the relay beyond.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use toml::Value;

use super::addresses;
use crate::cli::args::warn_of;
use crate::cli::line_flags::LineFlags;
use crate::config::{Config, Document};
use crate::drivers::daemon::{Daemon, Role};
use crate::drivers::endpoint::relay::aliases::{LINK_LOCAL, LOOPBACK};
use crate::drivers::endpoint::relay::{self, Relay};
use crate::drivers::launch::{Janitor, Place, peer_variables};
use crate::sys::netlink::Netlink;
use crate::sys::netns::Namespace;
use crate::sys::privilege;

/// Sockets through which a program would have a name looked up on this side of the link.
const RESOLVER_SOCKETS: [&str; 2] = ["/run/systemd/resolve/io.systemd.Resolve", "/run/nscd/socket"];

/// What the command can reach across the link.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    Peer,
    /// Also the far end's loopback.
    Loopback,
    /// Also whatever the far end can.
    Outside,
}

pub struct End {
    name: &'static str,
    pub namespace: Namespace,
    /// The other end's.
    peers: Vec<IpAddr>,
}

pub struct Ends {
    pub daemon: Daemon,
    pub client: End,
    pub server: End,
    pub janitor: Janitor,
    config: Config,
    reach: Reach,
    /// Whether the server's namespace is an empty one, in place of the caller's.
    is_stand_in: bool,
}

impl Ends {
    /// Without a server of its own, the far end is the caller's namespace, if a device may be added there.
    pub fn join(flags: &LineFlags, has_server: bool, reach: Reach) -> Result<Self> {
        privilege::gain()?;
        privilege::allow_many_files();
        let caller = Namespace::current()?;
        let ends_at_caller = !has_server && caller.may_be_changed();
        let (client, server) =
            (private_namespace()?, if ends_at_caller { caller } else { private_namespace()? });
        let janitor = Janitor::start("knee-link-")?;
        let has_ipv6 = flags.allows_ipv6()? && client.has_ipv6()? && server.has_ipv6()?;
        let block = if has_server { addresses::USUAL_BLOCK } else { addresses::free_block()? };
        let start = |number: u8| {
            let mut document = flags.document(&addresses::keys(block, number, has_ipv6))?;
            for (name, namespace) in [("client", &client), ("server", &server)] {
                document.set(
                    &format!("port.{name}.netns"),
                    namespace.path().display().to_string().into(),
                )?;
                document.set(
                    &format!("port.{name}.default_route"),
                    (!ends_at_caller || name == "client").into(),
                )?;
            }
            if ends_at_caller {
                document.set("port.server.device", device_name(number).into())?;
            }
            if !document.is_assigned("control.socket") {
                document.set(
                    "control.socket",
                    janitor.folder().join("knee.sock").display().to_string().into(),
                )?;
            }
            add_routes(&mut document, reach, has_ipv6)?;
            let config = Config::read(&document)?;
            let read = Box::new(Config::read_as_it_stands);
            Ok((
                Daemon::serve(document, config.clone(), read, &config.control.socket, Role::Tool)?,
                config,
            ))
        };
        let (daemon, config) = if ends_at_caller { with_free_number(start)? } else { start(0)? };
        warn_of(&config.warnings);
        let hosts =
            |port: usize| config.router.ports[port].subnets.iter().map(IpNet::addr).collect();
        let (client, server) = (
            End { name: "client", namespace: client, peers: hosts(1) },
            End { name: "server", namespace: server, peers: hosts(0) },
        );
        Ok(Self {
            daemon,
            client,
            server,
            janitor,
            config,
            reach,
            is_stand_in: !has_server && !ends_at_caller,
        })
    }

    /// With `loopback_port`, what goes to that port of the peer goes to its loopback instead.
    pub fn start_relay(&self, loopback_port: Option<u16>) -> Result<Option<Relay>> {
        if self.reach == Reach::Peer {
            return Ok(None);
        }
        let caller = Namespace::current()?;
        let device = self.config.devices[0].as_ref().context("the client has no device")?;
        let plan = relay::Setting {
            client: (&self.client.namespace, &device.name),
            ports: &self.config.router.ports,
            port: 1,
            reaches_from: if self.is_stand_in { &caller } else { &self.server.namespace },
            is_peer_real: !self.is_stand_in,
            loopback_port,
        };
        let relay = Relay::start(&plan, self.daemon.control())
            .context("cannot start the relay (--no-outside goes without it)")?;
        match relay::loopback::divert(&self.client.namespace, &device.name, &self.server.peers) {
            Ok(detour) => self.daemon.control().add_detour(0, detour, None)?,
            // A server can still be reached at KNEE_PEER.
            Err(_) if self.reach == Reach::Loopback => {}
            Err(error) => log::warn!(
                "localhost, and a resolver on it, cannot be reached across the link: {error:#}"
            ),
        }
        Ok(Some(relay))
    }

    pub fn place<'a>(&self, end: &'a End) -> Place<'a> {
        let socket = self.config.control.socket.display().to_string();
        let mut environment = vec![("KNEE_SOCKET", socket), ("KNEE_HOST", end.name.into())];
        environment.extend(peer_variables(&end.peers));
        let hidden = RESOLVER_SOCKETS
            .into_iter()
            .filter(|path| self.reach == Reach::Outside && std::fs::exists(path).unwrap_or(false));
        let overlays = hidden.map(|path| (PathBuf::from("/dev/null"), path)).collect();
        Place { namespace: &end.namespace, environment, overlays, drops_capabilities: false }
    }

    /// Fails if a worker did.
    pub fn stop(self) -> Result<()> {
        self.daemon.stop()
    }
}

/// Routes what is to be relayed to the server's port.
fn add_routes(document: &mut Document, reach: Reach, has_ipv6: bool) -> Result<()> {
    let everything = [Ipv4Net::default().into(), Ipv6Net::default().into()];
    let prefixes = match reach {
        Reach::Peer => return Ok(()),
        Reach::Loopback => &[LOOPBACK][..],
        Reach::Outside => &[LOOPBACK, LINK_LOCAL, everything],
    };
    let mut routes = match document.get("port.server.routes").cloned() {
        Some(Value::Array(routes)) => routes,
        one => one.into_iter().collect(),
    };
    let usable = prefixes.iter().flatten().filter(|prefix| has_ipv6 || prefix.addr().is_ipv4());
    routes.extend(usable.map(|prefix| Value::from(prefix.to_string())));
    document.set("port.server.routes", routes.into())
}

fn private_namespace() -> Result<Namespace> {
    let namespace = Namespace::anonymous()?;
    namespace.ask_for_ecn();
    Ok(namespace)
}

/// Links share the caller's namespace. Whoever creates a number's device has that number.
fn with_free_number<T>(start: impl Fn(u8) -> Result<T>) -> Result<T> {
    let (netlink, enclosing) = (Netlink::open()?, addresses::enclosing_number());
    let is_taken = |number| Some(number) == enclosing || netlink.find(&device_name(number)).is_ok();
    // Starting apart makes a race rare. Zero is left for the other links, which may be around this one.
    let offset = std::process::id();
    for number in
        (0..255).map(|step| 1 + ((offset + step) % 255) as u8).filter(|&number| !is_taken(number))
    {
        match start(number) {
            Err(_) if is_taken(number) => {}
            result => return result,
        }
    }
    bail!("255 links are running in this namespace already")
}

fn device_name(number: u8) -> String {
    format!("knee{number}")
}
