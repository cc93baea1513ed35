//! The relay's UDP sockets, and what it remembers of each.

use std::cell::{Cell, RefCell};
use std::collections::{HashSet, VecDeque};
use std::net::{IpAddr, SocketAddr};

use super::table::Table;
use crate::net::aliases;

pub const MOST_LOOPBACK_PEERS: usize = 32;
#[derive(Default)]
pub struct Sockets {
    /// By the client's address.
    pub far: Table<Mapping>,
    /// By the address that the client knows the peer by.
    pub near: Table<()>,
    /// The sockets that send on what comes to a port of the caller's.
    pub awaited: RefCell<HashSet<SocketAddr>>,
}

impl Sockets {
    pub fn descriptors(&self) -> usize {
        self.far.len() + self.near.len() + self.awaited.borrow().len()
    }
}

#[derive(Default)]
pub struct Mapping {
    /// Whether the client's latest datagram must not be fragmented.
    pub dont_fragment: Cell<bool>,
    /// What the socket is set to.
    pub forbids_fragments: Cell<bool>,
    /// Until then the client's socket may be bound to its loopback, where no stranger could reach it.
    pub has_left_loopback: Cell<bool>,
    /// The latest first, each with the address that the client gave, which may be the far end's.
    pub loopback_peers: RefCell<VecDeque<(SocketAddr, IpAddr)>>,
    pub overflows: Cell<u32>,
}

impl Mapping {
    pub fn note_peer(&self, peer: SocketAddr, known_as: IpAddr) {
        let peers = &mut self.loopback_peers.borrow_mut();
        if !peer.ip().is_loopback() {
            self.has_left_loopback.set(true);
        } else if peers.front() != Some(&(peer, known_as)) {
            peers.retain(|(other, _)| *other != peer);
            peers.push_front((peer, known_as));
            peers.truncate(MOST_LOOPBACK_PEERS);
        }
    }

    /// The address that the client should see for a peer, if it may hear from it.
    pub fn known_as(&self, peer: SocketAddr) -> Option<SocketAddr> {
        let address = peer.ip();
        let may_hear = address.is_loopback() || self.has_left_loopback.get();
        let peers = self.loopback_peers.borrow();
        let given = (peers.iter().find(|(other, _)| *other == peer))
            .or_else(|| peers.iter().find(|(other, _)| other.ip() == address));
        let known_as = given.map(|(_, it)| *it).or(aliases::alias_for(address)).unwrap_or(address);
        (may_hear && aliases::behind_alias(address).is_none())
            .then(|| SocketAddr::new(known_as, peer.port()))
    }
}
