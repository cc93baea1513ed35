//! Two ports put on a device that already exists, one for each direction.
//!
//! ```text
//! stack --> device egress  --divert--> TAP of `down` --> port `up`   --> TAP of `up`   --hand back--> device egress
//! wire  --> device ingress --divert--> TAP of `up`   --> port `down` --> TAP of `down` --hand back--> device ingress
//! ```

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use nix::libc;

use super::diversion::Diversion;
use super::namespace::{self, NamespaceHandle};
use super::opened::{OpenContext, Opened, PortIo, Service};
use crate::config::{Attachment, Document, Endpoint, Netns};
use crate::net::router::{PortId, PortParams};
use crate::sys::bpf::{self, Diverter, Framing, Gate, Hook, Link};
use crate::sys::mounts::MountWatch;
use crate::sys::netlink::{DeviceInfo, IfIndex, Route};
use crate::sys::netns::Namespace;
use crate::sys::poller::Poller;
use crate::sys::privilege;
use crate::sys::tun::{create_tap, create_tun};

/// Too small for IPv6, so Linux gives a TAP no address or route. Nothing checks diverted packets against it.
const TAP_MTU: u16 = 1000;
const TAP_QUEUE: u32 = 1000;

/// A device that has been found, and not yet touched.
pub struct TargetDevice {
    path: PathBuf,
    handle: Arc<NamespaceHandle>,
    device: DeviceInfo,
}

impl TargetDevice {
    pub fn find(target: &Netns, device: Option<&str>) -> Result<Self> {
        let remedy = || privilege::how_to_get(caps::Capability::CAP_SYS_ADMIN);
        ensure!(privilege::can_make_namespaces(), "cannot attach: {}", remedy());
        let path = namespace::path_of(target)?;
        let namespace = Namespace::open(&path)?;
        ensure!(
            device.is_some() || !namespace.is_same(&Namespace::current()?),
            "{target} shares knee's own network, so this would slow everything on it: to do that, name the device"
        );
        let handle = NamespaceHandle::new(namespace)?;
        let name = device.map_or_else(|| only_way_out(&handle), |name| Ok(name.into()))?;
        let link =
            handle.netlink.find(&name).map_err(|_| anyhow!("{target} has no device {name:?}"))?;
        let device = handle.netlink.describe(link)?;
        ensure!(
            device.is_ethernet || device.is_raw_ip,
            "{name} is not an Ethernet device, nor one with no link header such as PPP or a TUN"
        );
        Ok(Self { path, handle, device })
    }

    /// Gives its MTU to those of `ports` that name none.
    pub fn lend_mtu(self, document: &mut Document, ports: [&str; 2]) -> Result<DeviceInfo> {
        for key in ports.map(|port| format!("port.{port}.mtu")) {
            if document.get(&key).is_none() {
                document.set(&key, self.device.mtu.min(u16::MAX.into()).into())?;
            }
        }
        Ok(self.device)
    }

    /// Warns of the ways by which traffic may pass the device by.
    fn warn_of_other_ways(&self, target: &Netns, device: Option<&str>) -> Result<()> {
        let devices = self.handle.netlink.devices()?;
        let is_attached = |link| devices.iter().any(|it| it.name == tap_names(link)[0]);
        for other in devices.iter().filter(|it| device.is_none() && is_way_out(it)) {
            if other.link != self.device.link && !is_attached(other.link) {
                let name = other.name.escape_debug();
                let remedy = match other.is_ethernet || other.is_raw_ip {
                    true => format!(
                        "to shape it too, attach again with --device {name}, or `device` in a config"
                    ),
                    false => "it is not an Ethernet device".into(),
                };
                log::warn!("{target} also has {name}, which is left alone: {remedy}");
            }
        }
        if self.handle.namespace.has_other_owner() {
            log::warn!(
                "{target} may be rootless. If so, what comes to a published port is handed over \
                 inside, and may not be shaped: put `knee link` in front of the client instead"
            );
        }
        Ok(())
    }
}

/// Dropping it lets the device's traffic go its own way again.
struct Attached {
    target: TargetDevice,
    /// A namespace's name is a mount.
    mounts: Option<MountWatch>,
    is_announced: bool,
    /// They are taken off first.
    diversions: [Diversion; 2],
    _ways_back: [Link; 2],
}

pub fn open(endpoint: &Endpoint, keys: &Attachment, network: OpenContext<'_>) -> Result<Opened> {
    let (netns, device) = (&endpoint.node.netns, keys.device.as_deref());
    let ports = [network.port(&endpoint.port)?, network.port(&keys.down_port)?];
    let target = TargetDevice::find(netns, device)?;
    let (handle, link) = (&target.handle, &target.device.link);
    let names = tap_names(*link);
    if let Ok(tap) = handle.netlink.find(&names[0]) {
        let owner = handle.netlink.alias(tap)?.unwrap_or("another knee".into());
        let (name, owner) = (&target.device.name, owner.escape_debug());
        bail!("{name} of {netns} is attached already, by {owner}");
    }
    target.warn_of_other_ways(netns, device)?;
    let create = |name: &str| {
        let is_raw_ip = target.device.is_raw_ip;
        let tap = handle
            .namespace
            .run(|| if is_raw_ip { create_tun(name, true) } else { create_tap(name) })?;
        let link = handle.bring_up(name, TAP_MTU, TAP_QUEUE)?;
        handle.netlink.set_alias(link, &format!("knee, process {}", std::process::id()))?;
        anyhow::Ok((tap, link))
    };
    let [(up_tap, up), (down_tap, down)] = [create(&names[0])?, create(&names[1])?];
    let framing = if target.device.is_raw_ip { Framing::RawIp } else { Framing::Ethernet };
    let ([up_gate, down_gate], [up_port, down_port]) =
        (Gate::pair().map_err(explain_bpf_error)?, ports);
    let divert = |hook, tap, gate: &Gate, ports| {
        Diversion::start(Diverter { framing, tap, gate: gate.clone() }, (*link, hook), keys, ports)
    };
    let programs = || {
        let back =
            [bpf::hand_back(up, *link, Hook::Egress)?, bpf::hand_back(down, *link, Hook::Ingress)?];
        let leaving = divert(Hook::Egress, down, &up_gate, [down_port, up_port])?;
        Ok(([leaving, divert(Hook::Ingress, up, &down_gate, ports)?], back))
    };
    let (diversions, _ways_back) =
        handle.namespace.run(|| programs().map_err(explain_bpf_error))?;
    let [up_port, down_port] = ports.map(|(id, _)| id);
    let mounts = match netns {
        Netns::Named(_) => Some(MountWatch::open()?),
        _ => None,
    };
    Ok(Opened {
        io: vec![
            (up_port, PortIo::Own(up_tap)),
            (down_port, PortIo::Own(down_tap)),
            (up_port, PortIo::Gate { from: down_port, gate: up_gate }),
            (down_port, PortIo::Gate { from: up_port, gate: down_gate }),
        ],
        drop_counters: vec![
            (up_port, handle.drop_counter(up)),
            (down_port, handle.drop_counter(down)),
        ],
        own_namespace: None,
        relay: None,
        service: Some(Box::new(Attached {
            is_announced: mounts.is_some() || *netns == Netns::Current,
            target,
            mounts,
            diversions,
            _ways_back,
        })),
    })
}

impl Service for Attached {
    fn follow(&mut self, ports: &[PortParams], close_gate: &dyn Fn(PortId)) -> Option<String> {
        let [up, down] = self.diversions.each_mut().map(|it| it.follow(ports, close_gate));
        up.or(down)
    }

    fn node(&self) -> Option<(Arc<NamespaceHandle>, IfIndex)> {
        Some((self.target.handle.clone(), self.target.device.link))
    }

    fn watch_node(&self, poller: &Poller, token: usize) -> bool {
        let watch = &self.target.handle.watch;
        watch.take_raised();
        // These fail only for one that is being watched already.
        let _ = poller.add(watch, token);
        self.mounts.iter().for_each(|mounts| _ = poller.add_urgent(mounts, token));
        self.is_announced
    }

    /// knee's own descriptors keep the namespace alive, so it is its name or its process that goes.
    fn has_lost_node(&self) -> Option<bool> {
        let TargetDevice { path, handle, device } = &self.target;
        // Nothing is opened, so that a lack of descriptors is not taken for the target's end.
        let has_no_device = |error: io::Error| error.raw_os_error() == Some(libc::ENODEV);
        Some(
            handle.namespace.has_left(path)
                || handle.netlink.describe(device.link).is_err_and(has_no_device),
        )
    }
}

fn tap_names(device: IfIndex) -> [String; 2] {
    ["up", "dn"].map(|way| format!("knee{}{way}", device.index()))
}

pub fn is_way_out(device: &DeviceInfo) -> bool {
    device.is_up && device.link != IfIndex::LOOPBACK && !device.name.starts_with("knee")
}

/// The one Ethernet device that is up or, of several, the one with the default route.
fn only_way_out(handle: &NamespaceHandle) -> Result<String> {
    let (devices, routes) = (handle.netlink.devices()?, handle.netlink.routes()?);
    let is_usable = |it: &&DeviceInfo| it.is_ethernet && is_way_out(it);
    let is_default = |device: &&DeviceInfo| {
        let is_its =
            |route: &Route| route.link == Some(device.link) && route.prefix.addr().is_ipv4();
        routes.iter().any(|route| route.is_default() && is_its(route))
    };
    let usable = devices.iter().filter(is_usable);
    let candidates = Vec::from_iter(usable.clone().map(|device| &*device.name));
    let defaults = Vec::from_iter(usable.filter(is_default).map(|device| &*device.name));
    match (&candidates[..], &defaults[..]) {
        ([only], _) | (_, [only]) => Ok((*only).into()),
        ([], _) => bail!("there is no Ethernet device that is up"),
        _ => bail!("name the device: there are {}", candidates.join(", ").escape_debug()),
    }
}

pub fn explain_bpf_error(error: io::Error) -> anyhow::Error {
    match error.raw_os_error() {
        Some(libc::EPERM) => anyhow!(
            "cannot load a BPF program, which no user namespace may do: {}",
            privilege::how_to_get(caps::Capability::CAP_BPF)
        ),
        Some(libc::ENOSYS) => anyhow!("this kernel has no BPF: it needs CONFIG_BPF_SYSCALL"),
        Some(libc::EINVAL) => anyhow!(
            "this kernel has no tcx links: it needs Linux 6.6 or later, with CONFIG_NET_XGRESS"
        ),
        _ => anyhow!(error).context("cannot divert the device's packets"),
    }
}
