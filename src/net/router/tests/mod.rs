//! The core, driven in virtual time.

mod advice;
mod allocation;
mod changes;
mod disciplines;
mod flows;
mod forwarding;
mod hops;
pub mod lines;
mod measured;
mod nat;
pub mod properties;
mod queueing;
mod rules;
mod scone;
mod shards;
mod steering;

use super::stats::PortStats;
use super::{Network, PortId};
use crate::config::{Compiler, ConfigFile, Document};
use crate::net::units::{Span, Time};
use crate::net::wire::testing::{self, Sample};
use crate::net::wire::{Ecn, Headers, Offload, VIRTIO_HEADER_LEN};

pub const LEFT: PortId = 0;
pub const RIGHT: PortId = 1;

/// Two ports. Keys that are appended land in `[port.right]`.
const PORTS: &str = r#"
    [port.left]
    host = ["10.0.1.2/24", "fd00:1::2/64"]
    address = ["10.0.1.1", "fd00:1::1"]
    [port.right]
    host = ["10.0.2.2/24", "fd00:2::2/64"]
    address = ["10.0.2.1", "fd00:2::1"]
"#;

/// One segment that left the router.
#[derive(Clone, Debug, PartialEq)]
pub struct Sent {
    pub port: PortId,
    pub at: Time,
    pub bytes: Vec<u8>,
}

impl Sent {
    pub fn headers(&self) -> Headers {
        Headers::validate(&self.bytes).unwrap()
    }

    pub fn is_marked(&self) -> bool {
        self.headers().ecn() == Ecn::Ce
    }

    /// Tests number their packets by source port.
    pub fn number(&self) -> u16 {
        self.headers().flow.src_port
    }

    /// Or, within one flow, by IPv4 identification.
    pub fn id(&self) -> u16 {
        u16::from_be_bytes([self.bytes[4], self.bytes[5]])
    }

    pub fn transport(&self) -> &[u8] {
        &self.bytes[self.headers().transport_at..]
    }
}

pub struct Rig {
    pub network: Network,
    pub now: Time,
    pub sent: Vec<Sent>,
    /// The number of segments in each write.
    pub writes: Vec<u16>,
}

pub fn ms(millis: u64) -> Time {
    Time::ZERO + Span::millis(millis)
}

pub fn numbered(number: u16) -> Sample {
    Sample { src_port: number, ..Sample::v4() }
}

/// A full packet of one flow.
pub fn with_id(id: u16) -> Vec<u8> {
    Sample { id, ..Sample::v4() }.udp(1500)
}

pub fn params(right: &str) -> super::Params {
    ConfigFile.check(&Document::parse("test", format!("{PORTS}{right}")).unwrap()).unwrap().router
}

impl Rig {
    pub fn new(right: &str) -> Self {
        Self::with(&params(right))
    }

    pub fn with(params: &super::Params) -> Self {
        Self {
            network: Network::new(params, 1),
            now: Time::ZERO,
            sent: Vec::new(),
            writes: Vec::new(),
        }
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        self.feed_from(LEFT, bytes, Offload::default());
    }

    pub fn feed_from(&mut self, port: PortId, bytes: &[u8], offload: Offload) {
        let buffer = self.network.pool().concat(&[bytes]);
        self.network.handle_packet(self.now, port, buffer, offload);
        self.network.handle_input_drained(port);
    }

    /// Wakes at every deadline up to `end`.
    pub fn run_until(&mut self, end: Time) {
        while self.network.deadline() <= end {
            self.wake_at(self.network.deadline().max(self.now));
        }
        self.now = end;
    }

    pub fn run_for(&mut self, span: Span) {
        self.run_until(self.now + span);
    }

    /// Runs until the router has nothing left to do, and takes what it has sent.
    pub fn finish(&mut self) -> Vec<Sent> {
        while self.network.deadline() != Time::NEVER {
            self.run_until(self.network.deadline().max(self.now));
        }
        std::mem::take(&mut self.sent)
    }

    /// Takes each write apart again, as the kernel would.
    pub fn wake_at(&mut self, now: Time) {
        self.now = now;
        while let Some(output) = self.network.poll_output(now) {
            let mut frame = Vec::new();
            output.train.write_head(&mut frame, true);
            frame.extend(output.train.tail());
            let offload = Offload::decode(frame.first_chunk().unwrap()).unwrap();
            let segments = testing::split(&frame[VIRTIO_HEADER_LEN..], offload);
            assert_eq!(segments.len(), usize::from(output.train.segments()));
            self.writes.push(output.train.segments());
            self.sent.extend(segments.into_iter().map(|bytes| Sent {
                port: output.port,
                at: now,
                bytes,
            }));
            self.network.finish_output(output, Ok(()));
        }
    }

    /// Gives the right port these keys in place of its own.
    pub fn change(&mut self, right: &str) -> Vec<(PortId, Span)> {
        self.network.reconfigure(self.now, &super::Plan::in_order(&params(right)))
    }

    /// Offers `packet(n)` every `gap` until `end`, with n counting from zero.
    pub fn offer(&mut self, gap: Span, end: Time, mut packet: impl FnMut(u16) -> Vec<u8>) {
        let mut number = 0u16;
        while self.now < end {
            self.feed(&packet(number));
            self.run_for(gap);
            number = number.wrapping_add(1);
        }
    }

    pub fn stats(&mut self, port: PortId) -> PortStats {
        self.network.stats(self.now)[port].clone()
    }

    pub fn dropped(&mut self, port: PortId, reason: &str) -> u64 {
        self.stats(port).dropped.get(reason).copied().unwrap_or(0)
    }
}
