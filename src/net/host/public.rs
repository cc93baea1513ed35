//! The transmission table, for other people's transports.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::table::AdviceTable;
use crate::net::units::Time;
use crate::net::wire::bpbl::{Body, Message};
use crate::net::wire::{Flow, icmp};

/// Keeps a sender to the BP-BL rate advice of the gateways on its paths.
///
/// It does no I/O and reads no clock. Tell it of each packet that you send and each ICMP message
/// that you receive, and ask it when you may send next. `examples/advised_sender.rs` is a whole
/// program.
///
/// - There is one limit for each pair of source and destination address: the lowest that any
///   gateway has advised.
/// - When a limit falls, sending pauses until the excess of the last RTT has drained.
/// - Advice counts only if it quotes a flow that has sent in the last ten seconds.
/// - A limit lapses unless its gateway renews it, and is never below a floor.
/// - Memory is bounded, whatever is received.
///
/// ```
/// use std::time::Instant;
///
/// let (source, destination) = ("10.0.1.2:4000".parse()?, "10.0.2.2:5000".parse()?);
/// let mut table = knee::TransmissionTable::new();
/// let now = Instant::now();
/// if table.wait_time(now, source, destination).is_zero() {
///     // Send a UDP datagram here.
///     table.record_sent(now, 17, source, destination);
/// }
/// assert_eq!(table.packets_per_second(now, source, destination), None);
/// # Ok::<(), std::net::AddrParseError>(())
/// ```
pub struct TransmissionTable {
    table: AdviceTable,
    /// The time of the first packet.
    start: Option<Instant>,
}

impl TransmissionTable {
    /// A table with a floor of one packet a second, and an RTT of 20 ms.
    pub fn new() -> Self {
        Self { table: AdviceTable::new(RandomState::new().hash_one(()), 1024), start: None }
    }

    /// Sets the rate below which later advice is not followed. Less than 0.01 counts as that.
    pub fn set_floor(&mut self, packets_per_second: f64) {
        self.table.floor = packets_per_second.max(0.01);
    }

    /// Sets how long advice takes to act. The path's shortest RTT is a good value.
    pub fn set_round_trip(&mut self, rtt: Duration) {
        self.table.rtt = rtt.into();
    }

    /// How long to wait before the next packet from `source` to `destination`.
    pub fn wait_time(&self, now: Instant, source: SocketAddr, destination: SocketAddr) -> Duration {
        (self.table.next_send(Flow::between(0, source, destination)) - self.time(now)).into()
    }

    /// The limit in force, if there is one.
    pub fn packets_per_second(
        &self,
        now: Instant,
        source: SocketAddr,
        destination: SocketAddr,
    ) -> Option<f64> {
        self.table.limit(self.time(now), Flow::between(0, source, destination))
    }

    /// Notes a packet that was sent. `protocol` is its IP protocol number: 17 for UDP. The ports
    /// count only for TCP and UDP.
    pub fn record_sent(
        &mut self,
        now: Instant,
        protocol: u8,
        source: SocketAddr,
        destination: SocketAddr,
    ) {
        self.start.get_or_insert(now);
        self.table.record_sent(self.time(now), Flow::between(protocol, source, destination));
    }

    /// Takes an ICMP or ICMPv6 message from `gateway`, without its IP header. Returns whether it
    /// was advice that the table has taken up.
    pub fn handle_icmp(&mut self, now: Instant, gateway: IpAddr, message: &[u8]) -> bool {
        let now = self.time(now);
        let advice = icmp::from_raw_socket(gateway, message)
            .and_then(|message| Message::decode(message, gateway));
        advice.is_some_and(|advice| self.table.handle_advice(now, gateway, &advice))
    }

    /// A gateway that is due to be asked for fresh advice, and the ICMP message to send it from a
    /// raw socket. Call it as you send, until it gives `None`.
    pub fn poll_request(&mut self, now: Instant) -> Option<(IpAddr, Vec<u8>)> {
        let (gateway, quote) = self.table.poll_request(self.time(now))?;
        Some((gateway, Body::Request.message(quote.flow.src, gateway, quote.bytes())))
    }

    fn time(&self, now: Instant) -> Time {
        Time::ZERO + now.saturating_duration_since(self.start.unwrap_or(now)).into()
    }
}

impl Default for TransmissionTable {
    fn default() -> Self {
        Self::new()
    }
}

impl std::fmt::Debug for TransmissionTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TransmissionTable").finish_non_exhaustive()
    }
}
