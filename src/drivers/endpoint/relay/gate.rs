//! Where packets wait until the relay has a socket for them, or knows that the outside has none.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::net::UnixDatagram;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Once};

use anyhow::Result;
use ipnet::IpNet;
use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::oneshot;

use super::handle::Order;
use super::near::NearSockets;
use super::opening::{Opening, SocketPair};
use super::tcp::connections::Connections;
use super::udp::sockets::Sockets;
use super::zones::Zones;
use crate::net::aliases;
use crate::net::wire::{Offload, Packet, Pool, VIRTIO_HEADER_LEN, icmp};
use crate::sys::descriptors;
use crate::sys::packet_io::PacketIo;

/// Holds any packet, and as much of a stream as is copied at once.
const SCRATCH_LEN: usize = 256 << 10;
/// Errors quote no more than every link can carry.
const SAFE_MTU: u16 = 576;
/// For the rest of knee, so that a busy relay does not keep it from answering or from ending well.
const RESERVED_DESCRIPTORS: usize = 24;
const MOST_CONNECTIONS: usize = 16_384;

pub struct GateParts {
    /// The other end is one of the port's devices.
    pub socket: UnixDatagram,
    /// The device of the relay's namespace.
    pub inward: PacketIo,
    pub near: NearSockets,
    /// The ports of the command's own servers, and the sockets that reach them.
    pub own_servers: Option<(Vec<u16>, NearSockets)>,
    /// Only these may use the relay.
    pub clients: Vec<IpNet>,
    /// The far end's addresses.
    pub peers: Vec<IpAddr>,
    pub zones: Zones,
    /// Counts the packets that the relay has had no room for.
    pub lost: Arc<AtomicU64>,
    pub uploads: Arc<Uploads>,
}

pub struct Gate {
    socket: tokio::net::UnixDatagram,
    inward: PacketIo,
    clients: Vec<IpNet>,
    peers: Vec<IpAddr>,
    zones: Zones,
    lost: Arc<AtomicU64>,
    pub most_descriptors: usize,
    pub near: NearSockets,
    pub own_servers: Option<(Vec<u16>, NearSockets)>,
    pub uploads: Arc<Uploads>,
    pub tcp: Connections,
    pub udp: Sockets,
    pub pings: RefCell<HashMap<SocketPair, Rc<UdpSocket>>>,
    /// Shared by all, since nothing is kept in it across a wait.
    pub scratch: RefCell<Box<[u8]>>,
    pub pool: RefCell<Pool>,
}

/// A packet at the gate.
pub struct HeldPacket {
    /// As it came, with any virtio header.
    frame: Vec<u8>,
    pub packet: Packet,
}

impl Gate {
    /// Gives each packet that comes to `attend`, and each order to `serve`.
    pub async fn run(
        parts: GateParts,
        attend: fn(&Rc<Self>, HeldPacket),
        serve: fn(&Rc<Self>, Order),
        mut orders: UnboundedReceiver<Order>,
        mut stopped: oneshot::Receiver<()>,
    ) -> Result<()> {
        let GateParts { socket, inward, near, own_servers, clients, peers, zones, lost, uploads } =
            parts;
        let gate = Rc::new(Self {
            socket: tokio::net::UnixDatagram::from_std(socket)?,
            inward,
            clients,
            peers,
            zones,
            lost,
            most_descriptors: descriptors::left().saturating_sub(RESERVED_DESCRIPTORS),
            near,
            own_servers,
            uploads,
            tcp: Default::default(),
            udp: Default::default(),
            pings: Default::default(),
            scratch: RefCell::new(vec![0; SCRATCH_LEN].into()),
            pool: RefCell::default(),
        });
        let mut frame = vec![0; SCRATCH_LEN];
        loop {
            let len = tokio::select! {
                len = gate.socket.recv(&mut frame) => len?,
                Some(order) = orders.recv() => {
                    serve(&gate, order);
                    continue;
                }
                _ = &mut stopped => return Ok(()),
            };
            gate.take(&frame[..len]).into_iter().for_each(|waiting| attend(&gate, waiting));
        }
    }

    fn take(&self, frame: &[u8]) -> Option<HeldPacket> {
        let pool = &mut self.pool.borrow_mut();
        let buffer = pool.concat(&[frame.get(self.header_len()..)?]);
        let packet = Packet::parse(buffer, Offload::default(), pool).ok()?;
        let is_client =
            self.clients.iter().any(|prefix| prefix.contains(&packet.headers().flow.src));
        // The router's own errors come this way too.
        (is_client || Opening::of(&packet) == Opening::Nothing)
            .then(|| HeldPacket { frame: frame.into(), packet })
    }

    /// Where the relay is to go for an address that the client gave.
    pub fn destination(&self, asked: SocketAddr) -> SocketAddr {
        let address = match self.peers.contains(&asked.ip()) {
            true => aliases::localhost(asked.ip()),
            false => aliases::behind_alias(asked.ip()).unwrap_or(asked.ip()),
        };
        self.zones.place(address, asked.port())
    }

    /// Hands a packet to the relay's kernel. One that it will not take is lost, as on any link.
    pub fn let_in(&self, waiting: &HeldPacket) {
        self.count_lost(nix::unistd::write(&self.inward, &waiting.frame).is_err().into());
    }

    pub fn count_lost(&self, packets: u64) {
        self.lost.fetch_add(packets, Relaxed);
    }

    /// Sends a packet of the relay's own back across the link.
    pub fn answer(&self, build: impl FnOnce(&mut Pool) -> Option<Packet>) {
        let packet = build(&mut self.pool.borrow_mut());
        let frame = packet
            .map(|packet| [&[0; VIRTIO_HEADER_LEN][..self.header_len()], packet.bytes()].concat());
        let sent = frame.map(|frame| SockRef::from(&self.socket).send(&frame));
        self.count_lost(sent.is_some_and(|sent| sent.is_err()).into());
    }

    /// Whether the relay may open this many more sockets.
    pub fn has_descriptors(&self, count: usize) -> bool {
        let used = self.tcp.descriptors() + self.udp.descriptors() + self.pings.borrow().len();
        used + count <= self.most_descriptors
    }

    /// For one besides so many that are `promised`. It warns if there is none.
    pub fn has_room_for_connection(&self, promised: usize) -> bool {
        let has_room = self.tcp.count.get() + promised < MOST_CONNECTIONS
            && self.has_descriptors(3 + 2 * promised);
        (!has_room).then(|| self.warn_of_limit());
        has_room
    }

    pub fn warn_of_limit(&self) {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| {
            log::warn!(
                "the relay has as many sockets as it or `ulimit -Hn` allows, and refuses any more"
            )
        });
    }

    /// Tells the client of an error that the relay's own socket got, as the network told that.
    pub fn report(&self, about: &Packet, error: &io::Error) {
        self.send_error(about, self.explain(error));
    }

    pub fn explain(&self, error: &io::Error) -> icmp::Error {
        if error.raw_os_error() == Some(nix::libc::EMFILE) {
            self.warn_of_limit();
        }
        match error.kind() {
            ErrorKind::ConnectionRefused => icmp::Error::PortUnreachable,
            ErrorKind::NetworkUnreachable | ErrorKind::AddrNotAvailable => icmp::Error::NoRoute,
            _ => icmp::Error::HostUnreachable,
        }
    }

    pub fn send_error(&self, about: &Packet, error: icmp::Error) {
        let from = about.headers().flow.dst;
        self.answer(|pool| Some(icmp::error(error, from, about, SAFE_MTU, pool)));
    }

    fn header_len(&self) -> usize {
        if self.inward.has_virtio_header { VIRTIO_HEADER_LEN } else { 0 }
    }
}

/// Of TCP, from the link to the outside.
#[derive(Default)]
pub struct Uploads {
    pub open: AtomicUsize,
    pub bytes: AtomicUsize,
}
