//! UDP through the relay: a pair of connected sockets for each flow. ECN bits cross both ways.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::timeout;

use super::gate::{Gate, Waiting};
use super::opening::Ends;
use crate::sys::socket;
use crate::wire::{Ecn, Packet};

const MOST_FLOWS: usize = 8192;
/// What RFC 4787 §4.3 asks of a NAT. A resolver uses a new port for each question, and needs less.
const IDLE: Duration = Duration::from_secs(120);
const IDLE_FOR_DNS: Duration = Duration::from_secs(15);
const DNS_PORT: u16 = 53;

pub struct Flows {
    most: usize,
    open: RefCell<HashMap<Ends, Flow>>,
}

struct Flow {
    last_used: Rc<Cell<Instant>>,
    task: JoinHandle<()>,
}

impl Default for Flows {
    fn default() -> Self {
        // Each has two sockets, and half of the files are left for TCP.
        let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft as usize);
        Self { most: (files / 4).clamp(1, MOST_FLOWS), open: RefCell::default() }
    }
}

impl Flows {
    pub fn descriptors(&self) -> usize {
        2 * self.open.borrow().len()
    }
}

pub fn pass(gate: &Rc<Gate>, ends: Ends, datagram: Waiting) {
    let mut flows = gate.udp.open.borrow_mut();
    if flows.contains_key(&ends) {
        return gate.let_in(&datagram);
    }
    // Nothing says when the client has closed a socket, so the longest silent makes room.
    if flows.len() >= gate.udp.most {
        let oldest =
            flows.iter().min_by_key(|(_, flow)| flow.last_used.get()).map(|(ends, _)| *ends);
        oldest.and_then(|ends| flows.remove(&ends)).inspect(|flow| flow.task.abort());
    }
    let [near, far] = match open(gate, ends) {
        Ok(sides) => sides,
        Err(error) => return gate.report(&datagram.packet, &error),
    };
    gate.let_in(&datagram);
    let last_used = Rc::new(Cell::new(Instant::now()));
    let (gate, first, used) = (gate.clone(), datagram.into_packet(), last_used.clone());
    let task = spawn_local(async move {
        let idle = if ends.server.port() == DNS_PORT { IDLE_FOR_DNS } else { IDLE };
        while timeout(idle, carry_one(&gate, &near, &far, &first)).await.is_ok() {
            used.set(Instant::now());
        }
        gate.udp.open.borrow_mut().remove(&ends);
    });
    flows.insert(ends, Flow { last_used, task });
}

struct Side {
    socket: UdpSocket,
    is_ipv4: bool,
    /// What it sends with at present.
    ecn: Cell<Ecn>,
}

fn open(gate: &Gate, ends: Ends) -> io::Result<[Side; 2]> {
    let side = |socket: Socket, peer: SocketAddr| {
        socket::prepare_udp(&socket, peer.is_ipv4())?;
        socket.connect(&peer.into())?;
        let socket = UdpSocket::from_std(socket.into())?;
        io::Result::Ok(Side { socket, is_ipv4: peer.is_ipv4(), ecn: Cell::new(Ecn::NotEct) })
    };
    let to = gate.destination(ends.server);
    let far = side(Socket::new(Domain::for_address(to), Type::DGRAM.nonblocking(), None)?, to)?;
    Ok([side(gate.near.bind(ends.server, Type::DGRAM)?, ends.client)?, far])
}

/// An error from the outside is reported as if it were about the flow's `first` datagram.
async fn carry_one(gate: &Gate, near: &Side, far: &Side, first: &Packet) {
    let interest = Interest::READABLE | Interest::ERROR;
    let error = tokio::select! {
        sent = near.socket.async_io(interest, || forward(gate, near, far)) => sent.ok().and_then(Result::err),
        received = far.socket.async_io(interest, || forward(gate, far, near)) => received.err(),
    };
    let is_unreachable = |error: &io::Error| {
        matches!(
            error.kind(),
            ErrorKind::ConnectionRefused
                | ErrorKind::HostUnreachable
                | ErrorKind::NetworkUnreachable
        )
    };
    error.filter(is_unreachable).into_iter().for_each(|error| gate.report(first, &error));
}

/// The outer error is of receiving, and the inner one of sending. What finds no room is lost.
fn forward(gate: &Gate, from: &Side, to: &Side) -> io::Result<io::Result<usize>> {
    let scratch = &mut gate.scratch.borrow_mut();
    let (len, _, ecn) = socket::receive_udp(&from.socket, scratch)?;
    if to.ecn.replace(ecn) != ecn {
        socket::set_ecn(&to.socket, to.is_ipv4, ecn)?;
    }
    Ok(SockRef::from(&to.socket).send(&scratch[..len]))
}
