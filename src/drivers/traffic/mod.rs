//! Live senders and receivers, on real sockets.

pub mod receive;
pub mod send;
mod session;

use std::net::SocketAddr;

pub use session::Session;

/// Datagrams handled in a row, before the other direction gets a turn.
const BATCH: usize = 64;

/// The IP and UDP headers of a datagram to or from `peer`.
fn header_len(peer: SocketAddr) -> usize {
    if peer.is_ipv4() { 28 } else { 48 }
}
