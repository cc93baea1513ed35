//! Two ports put on a device that already exists, one for each direction.
//!
//! ```text
//! stack --> device egress  --divert--> TAP of `down` --> port `up`   --> TAP of `up`   --hand back--> device egress
//! wire  --> device ingress --divert--> TAP of `up`   --> port `down` --> TAP of `down` --hand back--> device ingress
//! ```

use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use nix::libc;

use super::namespace::{self, NamespaceHandle};
use super::opened::{OpenContext, Opened, PortIo, Service};
use crate::config::{Document, Endpoint, Netns};
use crate::sys::bpf::{self, Hook};
use crate::sys::netlink::{DeviceInfo, IfIndex, Route};
use crate::sys::netns::Namespace;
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
struct Attachment {
    target: TargetDevice,
    _programs: Vec<OwnedFd>,
}

pub fn open(
    endpoint: &Endpoint,
    device: Option<&str>,
    down_port: &str,
    network: OpenContext<'_>,
) -> Result<Opened> {
    let (netns, ports) =
        (&endpoint.node.netns, [network.port(&endpoint.port)?.0, network.port(down_port)?.0]);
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
    let programs = handle.namespace.run(|| {
        let back =
            [bpf::hand_back(up, *link, Hook::Egress), bpf::hand_back(down, *link, Hook::Ingress)];
        let back = back.into_iter().collect::<io::Result<Vec<_>>>().map_err(explain)?;
        let aside = [(Hook::Egress, down), (Hook::Ingress, up)]
            .map(|(hook, tap)| bpf::divert(&target.device, hook, tap));
        // In the order in which they are to be taken off.
        let all = aside.into_iter().chain(back.into_iter().map(Ok));
        all.collect::<io::Result<_>>().map_err(explain)
    })?;
    Ok(Opened {
        io: ports.into_iter().zip([up_tap, down_tap].map(PortIo::Own)).collect(),
        drop_counters: ports
            .into_iter()
            .zip([up, down].map(|tap| handle.drop_counter(tap)))
            .collect(),
        own_namespace: None,
        service: Some(Box::new(Attachment { target, _programs: programs })),
    })
}

impl Service for Attachment {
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

fn is_way_out(device: &DeviceInfo) -> bool {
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

fn explain(error: io::Error) -> anyhow::Error {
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
