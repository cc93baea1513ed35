//! The start of a packet, by which a message tells a source which traffic it means.

use super::{Flow, Headers};

/// The longest IPv4 header and 8 bytes more.
const LONGEST: usize = 68;

/// An IP header and the first 8 bytes after it (RFC 792).
#[derive(Clone, Copy, Debug)]
pub struct Quote {
    pub flow: Flow,
    bytes: [u8; LONGEST],
    len: u8,
}

impl Quote {
    /// `headers` are those of `packet`.
    pub fn new(packet: &[u8], headers: &Headers) -> Self {
        let len = packet.len().min(headers.ip_header_len + 8);
        let mut bytes = [0; LONGEST];
        bytes[..len].copy_from_slice(&packet[..len]);
        Self { flow: headers.flow, bytes, len: len as u8 }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}
