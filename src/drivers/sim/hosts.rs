//! What the engine asks of a source's two hosts, and the packets that they make and check.

use std::ops::Range;

use etherparse::TcpHeader;

use crate::net::router::Histogram;
use crate::net::units::Time;
use crate::net::wire::{Buffer, Envelope, Flow, Headers, Packet, Pool, checksum, protocol};
use crate::results::reading::Totals;

pub const PORT: u16 = 7000;
const TCP_CHECKSUM: Range<usize> = 16..18;

/// What the scenario's ports ask of a connection's packets.
#[derive(Clone, Copy)]
pub struct PathTraits {
    pub mtu: u16,
    /// Checksums cost time, and matter only where a line corrupts.
    pub corrupts: bool,
    pub steers: bool,
}

pub trait Hosts {
    /// When [`Self::poll_send`] is next worth calling.
    fn deadline(&self, now: Time) -> Time;

    /// The next packet that the sender has for its router.
    fn poll_send(&mut self, now: Time, pool: &mut Pool) -> Option<Buffer>;

    /// An ACK that the receiver has held back until now.
    fn poll_answer(&mut self, _now: Time, _pool: &mut Pool) -> Option<Buffer> {
        None
    }

    /// Takes a packet at the receiver, and gives any answer.
    fn receive(&mut self, now: Time, bytes: &[u8], pool: &mut Pool) -> Option<Buffer>;

    /// Takes a packet at the sender.
    fn handle_reply(&mut self, now: Time, bytes: &[u8]);

    /// With when it starts and stops.
    /// It must leave the sums as they are, or a page's samples would move a result's last digit.
    fn totals(&mut self, now: Time) -> (Range<Time>, Totals);

    fn take_rtts(&mut self) -> Histogram;
}

impl PathTraits {
    /// The payload starts with `start`. Nothing reads the rest, so that is left as it was.
    pub fn segment(
        self,
        envelope: Envelope,
        header: &TcpHeader,
        start: &[u8],
        len: usize,
        pool: &mut Pool,
    ) -> Buffer {
        let header = header.to_bytes();
        let fill = |tcp: &mut [u8]| {
            tcp[..header.len()].copy_from_slice(&header);
            tcp[header.len()..][..start.len()].copy_from_slice(start);
            if self.corrupts {
                let sum = checksum::of_transport(envelope.src, envelope.dst, protocol::TCP, tcp);
                tcp[TCP_CHECKSUM].copy_from_slice(&sum.to_be_bytes());
            }
        };
        Packet::build(envelope, protocol::TCP, header.len() + len, pool, fill).into_buffer()
    }

    /// What follows the IP header, if it is sound.
    pub fn transport_in<'a>(self, bytes: &'a [u8], headers: &Headers) -> Option<&'a [u8]> {
        let (Flow { src, dst, protocol, .. }, transport) =
            (headers.flow, &bytes[headers.transport_at..]);
        let is_sound = !headers.is_icmp()
            && (!self.corrupts || checksum::of_transport(src, dst, protocol, transport) == 0);
        is_sound.then_some(transport)
    }
}
