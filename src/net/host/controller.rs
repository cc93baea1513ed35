//! What every congestion controller is.

use std::net::IpAddr;

use crate::net::units::{Span, Time};
use crate::net::wire::Quote;
use crate::net::wire::bpbl::Message;

/// The ACK of one transmission.
#[derive(Clone, Copy, Debug)]
pub struct Ack {
    pub now: Time,
    pub sent_at: Time,
    /// How far the cumulative ACK moved. Zero makes this a duplicate.
    pub advanced: u64,
    pub is_marked: bool,
    /// The receiver's window.
    pub credit: f64,
}

impl Ack {
    pub fn rtt(&self) -> Span {
        self.now - self.sent_at
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Loss {
    pub now: Time,
    pub sent_at: Time,
    /// Whether a timer found it, rather than later ACKs.
    pub is_timeout: bool,
}

/// Windows are in packets. The defaults are those of a sender that heeds nothing.
pub trait Controller: Send {
    fn window(&self) -> f64 {
        f64::INFINITY
    }

    /// The earliest time for the next packet.
    fn next_send(&self) -> Time {
        Time::ZERO
    }

    /// Whether three later ACKs show a loss. If not, only timeouts do, and the window
    /// is a range of sequence numbers rather than a count of packets in flight.
    fn has_fast_retransmit(&self) -> bool {
        true
    }

    fn on_send(&mut self, _now: Time) {}
    fn on_ack(&mut self, _ack: &Ack) {}
    fn on_loss(&mut self, _loss: &Loss) {}
    fn on_quench(&mut self, _now: Time) {}

    /// Returns whether the message was taken up.
    fn on_advice(&mut self, _now: Time, _gateway: IpAddr, _message: &Message) -> bool {
        false
    }

    /// A gateway that is due to be asked for fresh advice, and the quote to ask with.
    fn poll_request(&mut self, _now: Time) -> Option<(IpAddr, Quote)> {
        None
    }
}
