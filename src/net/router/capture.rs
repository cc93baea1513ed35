//! Copies of packets with their fates, for a capture.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_channel::Sender;

use super::PortId;
use crate::net::steer::Exemption;
use crate::net::units::{Span, Time};
use crate::net::wire::{DropReason, Ecn, Headers, Packet, RuleActions};

/// A longer packet is cut to this.
pub const SNAP_LEN: usize = 1536;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Sent,
    Marked,
    Dropped(DropReason),
}

/// For TCP at a port that steers: the window that its sender has, or why it is left alone.
pub type Window = Option<Result<u32, Exemption>>;

/// What a port has to say of a packet besides its fate.
#[derive(Clone, Copy, Default)]
pub struct Annotations {
    pub touches: RuleActions,
    pub window: Window,
    /// When it came to the queue, and its codepoint when it came to the port. A packet that was
    /// dropped on its way in has neither.
    pub arrived: Option<Time>,
    pub came_with: Option<Ecn>,
}

pub struct CaptureRecord {
    pub port: PortId,
    pub at: Time,
    /// In the queue.
    pub waited: Span,
    pub fate: Fate,
    pub annotations: Annotations,
    pub len: usize,
    pub headers: Headers,
    bytes: [u8; SNAP_LEN],
}

impl CaptureRecord {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len.min(SNAP_LEN)]
    }
}

/// It never waits: what the channel has no room for is counted and forgotten.
#[derive(Clone)]
pub struct CaptureSink {
    pub port: PortId,
    pub records: Sender<CaptureRecord>,
    pub lost: Arc<AtomicU64>,
}

impl CaptureSink {
    /// Asked first, so that a slow reader does not even cost the copy.
    pub fn has_room(&self) -> bool {
        let is_full = self.records.is_full();
        self.lost.fetch_add(is_full.into(), Relaxed);
        !is_full
    }

    pub fn record(
        &self,
        at: Time,
        waited: Span,
        fate: Fate,
        annotations: Annotations,
        packet: &Packet,
    ) {
        let (len, headers) = (packet.bytes().len(), *packet.headers());
        let mut bytes = [0; SNAP_LEN];
        bytes[..len.min(SNAP_LEN)].copy_from_slice(&packet.bytes()[..len.min(SNAP_LEN)]);
        let is_lost = self
            .records
            .try_send(CaptureRecord {
                port: self.port,
                at,
                waited,
                fate,
                annotations,
                len,
                headers,
                bytes,
            })
            .is_err();
        self.lost.fetch_add(is_lost.into(), Relaxed);
    }
}
