//! The two ends of a link: their namespaces, and the router between them.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use super::flags::LineFlags;
use crate::cli::args::warn_of;
use crate::config::Config;
use crate::daemon::Daemon;
use crate::launch::Place;
use crate::sys::netlink::Netlink;
use crate::sys::netns::Namespace;
use crate::sys::privilege;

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
    pub folder: TempDir,
    socket: PathBuf,
}

impl Ends {
    /// Without a server of its own, the far end is the caller's namespace.
    pub fn join(flags: &LineFlags, has_server: bool) -> Result<Self> {
        if has_server {
            privilege::gain()?;
        }
        ensure!(
            privilege::can_make_namespaces(),
            "without --server the far end is this machine's own network, and knee cannot add a device there: {}",
            privilege::how_to_get(caps::Capability::CAP_SYS_ADMIN)
        );
        let (client, server) = (
            private_namespace()?,
            if has_server { private_namespace()? } else { Namespace::current()? },
        );
        let folder = tempfile::Builder::new()
            .prefix("knee-link-")
            .tempdir()
            .context("cannot make a folder for the socket")?;

        let start = |number: u8| {
            let mut document = flags.document(number, client.has_ipv6() && server.has_ipv6())?;
            for (name, namespace) in [("client", &client), ("server", &server)] {
                document.set(
                    &format!("port.{name}.netns"),
                    namespace.path().display().to_string().into(),
                )?;
                document.set(
                    &format!("port.{name}.default_route"),
                    (has_server || name == "client").into(),
                )?;
            }
            if !has_server {
                document.set("port.server.device", device_name(number).into())?;
            }
            if !document.is_assigned("control.socket") {
                document.set(
                    "control.socket",
                    folder.path().join("knee.sock").display().to_string().into(),
                )?;
            }
            let config = Config::read(&document)?;
            Ok((
                Daemon::serve(document, config.clone(), &config.control.socket, || Ok(()))?,
                config,
            ))
        };
        let (daemon, config) = if has_server { start(0)? } else { with_free_number(start)? };
        warn_of(&config.warnings);

        let hosts = |port: usize| {
            config.router.ports[port].subnets.iter().map(|subnet| subnet.addr()).collect()
        };
        let (client, server) = (
            End { name: "client", namespace: client, peers: hosts(1) },
            End { name: "server", namespace: server, peers: hosts(0) },
        );
        Ok(Self { daemon, client, server, folder, socket: config.control.socket })
    }

    pub fn place<'a>(&self, end: &'a End) -> Place<'a> {
        let peer = |address: &IpAddr| {
            (if address.is_ipv4() { "KNEE_PEER" } else { "KNEE_PEER6" }, address.to_string())
        };
        let mut environment = vec![
            ("KNEE_SOCKET", self.socket.display().to_string()),
            ("KNEE_HOST", end.name.into()),
        ];
        environment.extend(end.peers.iter().map(peer));
        Place { namespace: &end.namespace, environment, overlays: Vec::new() }
    }

    /// Fails if a worker did.
    pub fn stop(self) -> Result<()> {
        self.daemon.stop()
    }
}

fn private_namespace() -> Result<Namespace> {
    let namespace = Namespace::anonymous()?;
    namespace.ask_for_ecn();
    Ok(namespace)
}

/// Links share the caller's namespace. Whoever creates a number's device has that number.
fn with_free_number<T>(start: impl Fn(u8) -> Result<T>) -> Result<T> {
    let netlink = Netlink::open()?;
    let is_taken = |number| netlink.find(&device_name(number)).is_ok();
    // Starting apart makes a race rare. Zero is left for links with a server, which may be around this one.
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
