//! The connections that the relay has, or is making.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use super::handshakes::Handshakes;
use crate::drivers::endpoint::relay::opening::SocketPair;
use crate::net::wire::tcp::Serial;

#[derive(Default)]
pub struct Connections {
    /// An earlier connection between the same ends may still be passing on its last data.
    pub latest: RefCell<HashMap<SocketPair, Attempt>>,
    pub count: Cell<usize>,
    /// A proxy's connections that are still crossing the link. Each will count again at the far end.
    pub crossing: Cell<usize>,
    pub handshakes: Handshakes,
}

impl Connections {
    /// Those that it has, or will need.
    pub fn descriptors(&self) -> usize {
        2 * self.count.get() + self.handshakes.listeners()
    }

    pub fn attempt(&self, ends: SocketPair, syn: Serial) -> Option<Attempt> {
        self.latest.borrow().get(&ends).copied().filter(|attempt| attempt.syn == syn)
    }
}

#[derive(Clone, Copy)]
pub struct Attempt {
    /// A SYN with this sequence number is a retransmission.
    pub syn: Serial,
    pub is_let_in: bool,
}
