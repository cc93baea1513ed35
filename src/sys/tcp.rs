//! What the kernel knows of a TCP connection.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use nix::libc;
use socket2::{Domain, SockRef};

use crate::net::units::Span;

/// `struct tcp_info`, as far as Linux 5.4 has it. libc's ends too soon.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Raw {
    states: [u8; 8],
    rto_and_ato: [u32; 2],
    snd_mss: u32,
    rcv_mss_and_unacked: [u32; 2],
    sacked: u32,
    lost_to_rcv_ssthresh: [u32; 9],
    rtt: u32,
    rttvar_and_ssthresh: [u32; 2],
    snd_cwnd: u32,
    advmss_to_rcv_space: [u32; 4],
    total_retrans: u32,
    pacing_rates: [u64; 2],
    bytes_acked: u64,
    bytes_received: u64,
    segs_out: u32,
    segs_in: u32,
    notsent_bytes: u32,
    min_rtt_and_data_segs_in: [u32; 2],
    data_segs_out: u32,
    delivery_rate_to_rcv_ooopack: [u32; 17],
    snd_wnd: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Info {
    /// Payload bytes in a full segment.
    pub segment_payload: u32,
    /// The IP and TCP headers of a segment, with no options but timestamps.
    pub header_len: u32,
    /// Payload that the receiver is known to have, in order or not.
    pub delivered_bytes: u64,
    /// These two count segments, and wrap.
    pub sent: u32,
    pub retransmitted: u32,
    pub window: u32,
    /// Smoothed.
    pub rtt: Span,
    pub is_closed: bool,
    /// The FIN counts as one.
    pub unsent_bytes: u32,
    /// The receive window that the peer last gave, in bytes.
    pub peer_window: u32,
    pub received_bytes: u64,
    /// These two count every segment, with or without data, and wrap.
    pub segments_in: u32,
    pub segments_out: u32,
}

/// Of a connection over IPv4.
pub fn info(socket: impl AsFd) -> io::Result<Info> {
    const OPTIONS_AT: usize = 5;
    const HAS_TIMESTAMPS: u8 = 1;
    const CLOSED: u8 = 7;
    let (mut raw, mut len) = (Raw::default(), size_of::<Raw>() as libc::socklen_t);
    let socket = socket.as_fd().as_raw_fd();
    // SAFETY: the kernel writes at most `len` bytes into `raw`, of which any bytes are a value.
    let result = unsafe {
        let into = (&raw mut raw).cast();
        libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, into, &raw mut len)
    };
    nix::errno::Errno::result(result)?;
    Ok(Info {
        segment_payload: raw.snd_mss,
        header_len: if raw.states[OPTIONS_AT] & HAS_TIMESTAMPS == 0 { 40 } else { 52 },
        // The SYN counts as a byte.
        delivered_bytes: raw.bytes_acked.saturating_sub(1)
            + u64::from(raw.sacked) * u64::from(raw.snd_mss),
        sent: raw.data_segs_out,
        retransmitted: raw.total_retrans,
        window: raw.snd_cwnd,
        rtt: Span::micros(raw.rtt.into()),
        is_closed: raw.states[0] == CLOSED,
        unsent_bytes: raw.notsent_bytes,
        peer_window: raw.snd_wnd,
        received_bytes: raw.bytes_received,
        segments_in: raw.segs_in,
        segments_out: raw.segs_out,
    })
}

/// Has the kernel drop all that comes to a socket, by asking for a TTL that no packet has (RFC 5082).
/// A socket filter would need a privilege.
pub fn ignore_peer(socket: &impl AsFd, ignores: bool) -> io::Result<()> {
    let (level, name) = match SockRef::from(socket).domain()? {
        Domain::IPV4 => (libc::IPPROTO_IP, libc::IP_MINTTL),
        _ => (libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT),
    };
    super::socket::set_option(socket, level, name, if ignores { 255 } else { 0 })
}

/// Throws away up to `most` bytes that have come, without copying them or waiting for more.
pub fn discard(socket: impl AsFd, most: usize) -> io::Result<usize> {
    let flags = libc::MSG_TRUNC | libc::MSG_DONTWAIT;
    // SAFETY: with `MSG_TRUNC`, TCP writes nothing through the pointer.
    let len = unsafe { libc::recv(socket.as_fd().as_raw_fd(), std::ptr::null_mut(), most, flags) };
    Ok(nix::errno::Errno::result(len)? as usize)
}
