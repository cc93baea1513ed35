//! What a port asks its router to send.

use std::net::IpAddr;

use crate::net::wire::Quote;
use crate::net::wire::bpbl::Body;

/// A message that a port wants sent about the quoted packet.
#[derive(Clone, Copy, Debug)]
pub enum Notice {
    Quench(Quote),
    Advice(Body, Quote),
    /// To a gateway, on the source's behalf.
    Request(IpAddr, Quote),
}
