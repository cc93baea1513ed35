//! What the port sent between two decisions. Amounts are IP bytes, and times are in seconds.

use crate::net::units::Span;
use crate::net::wire::{Segment, Steered};

/// A shorter packet is taken for an ACK, whether TCP's or QUIC's.
const LEAST_BULK_LEN: f64 = 200.0;
/// Fewer packets in an RTT than this have not made the delay that they meet.
const LEAST_PACKETS: f64 = 3.0;

#[derive(Default)]
pub struct Round {
    pub seconds: f64,
    pub mtu: f64,
    /// What came to the port's queue, and what left it.
    pub arrived: f64,
    /// Of what came: what windows do not hold. The port's queue may let none of it leave.
    pub arrived_loose: f64,
    pub sent: f64,
    /// What left, less ACKs. They grow with the other direction's load, and say nothing of this one's.
    pub bulk: f64,
    /// Of what left: what windows hold, with its waits in that queue, and the rest.
    pub held: f64,
    held_waits: f64,
    pub loose: f64,
    /// What was acknowledged, and how much of that to flows whose windows are far over their share.
    pub acked: f64,
    pub acked_in_excess: f64,
    /// The steered flows' samples of their rates. The second over the first is the share that the
    /// flow of an average byte uses, so that sparse flows do not count.
    pub rates: f64,
    pub squared_rates: f64,
    /// Whether a flow from before the start was timed, whose least RTT may hide a queue.
    pub has_older_flow: bool,
}

impl Round {
    pub fn note_sent(&mut self, segment: &Segment, waited: Span) {
        let len = f64::from(segment.len);
        self.sent += len;
        self.bulk += if len >= LEAST_BULK_LEN { len } else { 0.0 };
        match segment.packet.steered {
            Some(Steered { is_held: true, is_stuck: false, .. }) => {
                self.held += len;
                self.held_waits += len * waited.as_secs_f64();
            }
            // The other direction's ACKs count too, since bursts of data would bunch them up.
            _ => self.loose += len,
        }
    }

    /// Data may be sent in bursts, but its ACKs come at the bottleneck's pace.
    pub fn rate(&self) -> f64 {
        (self.sent - self.held + if self.held > 0.0 { self.acked } else { 0.0 }) / self.seconds
    }

    pub fn held_wait(&self) -> f64 {
        self.held_waits / self.held.max(1.0)
    }

    pub fn is_load(&self, bytes: f64) -> bool {
        bytes >= LEAST_PACKETS * self.mtu
    }

    pub fn has_filled(&self, line: f64) -> bool {
        self.sent > 0.9 * line * self.seconds
    }
}
