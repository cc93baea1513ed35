//! Packets: their buffers, validated views of them, and builders.

pub mod bpbl;
mod buffer;
pub mod checksum;
mod corrupt;
pub mod ending;
pub mod ethernet;
pub mod fragment;
pub mod frame;
mod headers;
pub mod icmp;
pub mod join;
mod offload;
mod packet;
mod pool;
mod quote;
pub mod readdress;
mod reason;
pub mod scone;
pub mod tcp;
#[cfg(any(test, feature = "internals"))]
pub mod testing;
mod train;
pub mod translate;

pub use buffer::Buffer;
pub use headers::{Ecn, Flow, Headers, protocol};
pub use offload::{Offload, VIRTIO_HEADER_LEN};
pub use packet::{Envelope, Packet, Steered};
pub use pool::Pool;
pub use quote::Quote;
pub use reason::DropReason;
pub use train::{RuleAction, RuleActions, Segment, Train};

fn read_u16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

fn read_u32(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn write_u16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}
