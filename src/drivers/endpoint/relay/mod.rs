//! The way from a link to the outside, with no privilege over the outside.
//!
//! ```text
//!                     +--> gate: SYNs, UDP, ICMP --> relay --+--> ordinary sockets, outside
//! command == link ====+                                      | lets the packet in
//!                     +--> the relay's namespace <-----------+
//! ```
//!
//! The relay's namespace takes every address for its own, so its kernel is the far end of the
//! command's connections. A packet that may need a new socket there stops at the gate first, and
//! so does a reset, since that kernel does not report a handshake that fails.

pub mod forward;
mod gate;
pub mod handle;
pub mod loopback;
mod near;
mod opening;
mod ping;
mod tcp;
mod udp;
mod zones;

use std::net::IpAddr;
use std::os::unix::net::UnixDatagram;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
use caps::Capability::CAP_NET_RAW;
use gate::{Gate, HeldPacket, Uploads};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use near::NearSockets;
pub use opening::Opening;
use socket2::SockRef;
use tokio::sync::mpsc::unbounded_channel;
use tokio::sync::oneshot;
use zones::Zones;

use super::namespace::{self, NamespaceHandle};
use super::opened::{Detour, OpenContext, Opened, PortIo, Service};
use crate::config::Endpoint;
use crate::net::aliases;
use crate::net::router::PortParams;
use crate::net::wire::{Packet, protocol};
use crate::sys::netlink::IfIndex;
use crate::sys::netns::Namespace;
use crate::sys::packet_io::{Kind, PacketIo};
use crate::sys::privilege;
use crate::sys::tun::create_tun;

const DEVICE: &str = "link";
const TXQUEUELEN: u32 = 4096;
/// Room for a burst of SYNs, as far as `wmem_max` allows.
const GATE_BUFFER: usize = 4 << 20;
/// The places of the detour's devices.
const THROUGH_GATE: usize = 0;
const PAST_GATE: usize = 1;

/// Dropping it resets every connection that is still open.
struct Relay {
    uploads: Arc<Uploads>,
    running: Option<(oneshot::Sender<()>, JoinHandle<Option<()>>)>,
}

pub fn open(
    endpoint: &Endpoint,
    loopback_port: Option<u16>,
    own_ports: &[u16],
    network: OpenContext<'_>,
) -> Result<Opened> {
    let ((id, port), peer) = (network.port(&endpoint.port)?, network.device_of(&endpoint.port)?);
    // If the port's device is on another node, its addresses stand for this one's loopback.
    let stood_for =
        (peer.node != endpoint.node).then(|| namespace::open(&endpoint.node.netns)).transpose()?;
    let outside = stood_for.as_ref().unwrap_or(&peer.handle.namespace);
    let others = network.ports.iter().filter(|other| other.name != port.name);
    let clients: Vec<IpNet> = others.flat_map(PortParams::prefixes).collect();
    let (handle, link, tun) = create_namespace(port, network.ports, &clients)?;
    let (ours, workers) = UnixDatagram::pair()?;
    for end in [&ours, &workers] {
        end.set_nonblocking(true)?;
        SockRef::from(end).set_send_buffer_size(GATE_BUFFER)?;
    }
    let uploads = Arc::<Uploads>::default();
    let zones = outside.run(|| Ok(Zones::find()?))?;
    for client in network.devices.iter().filter(|device| device.port != port.name) {
        // It fails if the device has that name already, or before Linux 5.5.
        zones.names.iter().for_each(|name| drop(client.handle.netlink.add_name(client.link, name)));
    }
    let client = network.devices.iter().find(|device| device.port != port.name);
    let own_servers = (client.filter(|_| !own_ports.is_empty()))
        .map(|client| NearSockets::start(&client.handle.namespace, loopback::ROUTED));
    let lost = Arc::<AtomicU64>::default();
    let parts = gate::GateParts {
        lost: lost.clone(),
        zones,
        socket: ours,
        inward: tun.try_clone()?,
        near: NearSockets::start(&handle.namespace, 0)?,
        own_servers: own_servers.transpose()?.map(|sockets| (own_ports.into(), sockets)),
        clients,
        peers: port.subnets.iter().map(IpNet::addr).collect(),
        uploads: uploads.clone(),
    };
    let ((stop, stopped), (ordering, orders)) = (oneshot::channel(), unbounded_channel());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let relay = move || {
        // It reads what strangers send. Only ping may need a privilege.
        privilege::keep_only(&[CAP_NET_RAW])?;
        tokio::task::LocalSet::new()
            .block_on(&runtime, Gate::run(parts, attend, forward::serve, orders, stopped))
    };
    let (failure, builder) =
        (network.failure.clone(), thread::Builder::new().name("knee-relay".into()));
    let thread = outside.run(|| Ok(builder.spawn(move || failure.guard("the relay", relay))?))?;
    let detour = Detour {
        devices: [PacketIo::new(workers, Kind::Socket, tun.has_virtio_header), tun].into(),
        choose: Box::new(chooser(port, stood_for.is_none(), loopback_port)),
        readdress: Box::new(aliases::readdress),
    };
    Ok(Opened {
        io: vec![(id, PortIo::Detour(detour))],
        drop_counters: vec![
            (id, handle.drop_counter(link)),
            (id, Arc::new(move || lost.load(Relaxed))),
        ],
        own_namespace: Some(handle),
        relay: Some(handle::RelayHandle(ordering)),
        service: Some(Box::new(Relay { uploads, running: Some((stop, thread)) })),
    })
}

impl Service for Relay {
    fn progress(&self) -> Option<usize> {
        (self.uploads.open.load(Relaxed) > 0).then(|| self.uploads.bytes.load(Relaxed))
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

fn attend(gate: &Rc<Gate>, waiting: HeldPacket) {
    match Opening::of(&waiting.packet) {
        Opening::Tcp(ends) => tcp::open(gate, ends, waiting),
        Opening::Reset(ends) => tcp::reset(gate, ends, &waiting),
        Opening::Udp(ends) => udp::pass(gate, ends, &waiting),
        // The far end is there, whether or not the host lets anyone ping its loopback.
        Opening::Ping(ends) if gate.destination(ends.server).ip().is_loopback() => {
            gate.let_in(&waiting)
        }
        Opening::Ping(ends) => ping::pass(gate, ends, &waiting.packet),
        Opening::Nothing => gate.let_in(&waiting),
        Opening::Unrelayable => {}
    }
}

/// One that has every address, but for those of the link's near side.
fn create_namespace(
    port: &PortParams,
    ports: &[PortParams],
    clients: &[IpNet],
) -> Result<(Arc<NamespaceHandle>, IfIndex, PacketIo)> {
    let handle = NamespaceHandle::new(Namespace::anonymous()?)?;
    let tun = handle.namespace.run(|| create_tun(DEVICE, true))?;
    let link = handle.bring_up(DEVICE, port.mtu, TXQUEUELEN)?;
    let everything = [Ipv4Net::default().into(), Ipv6Net::default().into()]
        .map(|all: IpNet| (IfIndex::LOOPBACK, all));
    // The router's own addresses too, or its errors would be taken for forgeries.
    let routers =
        ports.iter().flat_map(|port| &port.addresses).map(|&address| IpNet::from(address));
    let near_side: indexmap::IndexSet<IpNet> = clients.iter().copied().chain(routers).collect();
    for (link, prefix) in near_side.into_iter().map(|prefix| (link, prefix)).chain(everything) {
        if port.has_family(prefix.addr().is_ipv4()) {
            handle
                .netlink
                .add_first_route(link, prefix)
                .with_context(|| format!("cannot add a route to {prefix}"))?;
        }
    }
    Ok((handle, link, tun))
}

/// It runs on the worker, for every packet that leaves by the port.
fn chooser(
    port: &PortParams,
    is_peer_real: bool,
    loopback_port: Option<u16>,
) -> impl Fn(&Packet) -> Option<usize> + Send + use<> {
    let is_relayed = |prefix: &IpNet| {
        prefix.prefix_len() == 0
            || aliases::LOOPBACK.contains(prefix)
            || aliases::LINK_LOCAL.contains(prefix)
    };
    let real: Vec<IpNet> =
        port.prefixes().filter(|prefix| is_peer_real && !is_relayed(prefix)).collect();
    move |packet| {
        let flow = packet.headers().flow;
        let is_real = |address: &IpAddr| real.iter().any(|prefix| prefix.contains(address));
        // A fragment shows no port. A server that is bound to every address is on the loopback too.
        let is_udp_fragment = flow.protocol == protocol::UDP && packet.headers().is_fragment();
        let is_for_loopback =
            loopback_port.is_some_and(|port| port == flow.dst_port || is_udp_fragment);
        if is_real(&flow.dst) && !is_for_loopback {
            None
        } else if flow.protocol == protocol::TCP
            && !opening::is_syn(packet)
            && !opening::is_reset(packet)
        {
            Some(PAST_GATE)
        } else {
            Some(THROUGH_GATE)
        }
    }
}
