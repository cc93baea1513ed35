//! A keyed hash of flows, so that no sender can aim at another's slot.

use std::net::IpAddr;

use siphasher::sip::SipHasher13;

use crate::net::wire::Flow;

#[derive(Clone, Copy, Debug)]
pub struct FlowHasher(SipHasher13);

impl FlowHasher {
    pub fn new(seed: u64) -> Self {
        Self(SipHasher13::new_with_keys(seed, seed.rotate_left(32)))
    }

    pub fn hash(&self, flow: &Flow) -> u64 {
        let mut bytes = [0; 37];
        bytes[..2].copy_from_slice(&flow.src_port.to_be_bytes());
        bytes[2..4].copy_from_slice(&flow.dst_port.to_be_bytes());
        bytes[4] = flow.protocol;
        match (flow.src, flow.dst) {
            (IpAddr::V4(src), IpAddr::V4(dst)) => {
                bytes[5..9].copy_from_slice(&src.octets());
                bytes[9..13].copy_from_slice(&dst.octets());
                self.0.hash(&bytes[..13])
            }
            (IpAddr::V6(src), IpAddr::V6(dst)) => {
                bytes[5..21].copy_from_slice(&src.octets());
                bytes[21..].copy_from_slice(&dst.octets());
                self.0.hash(&bytes)
            }
            _ => 0,
        }
    }
}
