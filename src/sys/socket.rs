//! UDP with its ECN bits, and raw ICMP.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result, anyhow};
use nix::libc;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use socket2::{Domain, Protocol, Socket, Type};

use crate::net::wire::Ecn;

/// Room for a stall of a few tens of milliseconds, as far as `rmem_max` allows.
const RECEIVE_BUFFER: usize = 4 << 20;

/// A socket that never blocks, sends with `ecn`, and reports the ECN bits that it receives.
pub fn bind_udp(address: SocketAddr, ecn: Ecn) -> Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    prepare_udp(&socket, address.is_ipv4())?;
    set_ecn(&socket, address.is_ipv4(), ecn)?;
    socket.bind(&address.into()).with_context(|| format!("cannot bind {address}"))?;
    Ok(socket.into())
}

/// Has a socket report ECN bits, and gives it room for a burst.
pub fn prepare_udp(socket: &Socket, is_ipv4: bool) -> io::Result<()> {
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    Ok(if is_ipv4 {
        setsockopt(socket, sockopt::IpRecvTos, &true)
    } else {
        setsockopt(socket, sockopt::Ipv6RecvTClass, &true)
    }?)
}

pub fn set_ecn(socket: &impl AsFd, is_ipv4: bool, ecn: Ecn) -> io::Result<()> {
    let class = ecn as i32;
    Ok(if is_ipv4 {
        setsockopt(socket, sockopt::Ipv4Tos, &class)
    } else {
        setsockopt(socket, sockopt::Ipv6TClass, &class)
    }?)
}

/// For an option that neither `nix` nor `socket2` has.
pub(super) fn set_option(socket: &impl AsFd, level: i32, name: i32, value: i32) -> io::Result<()> {
    let (socket, len) = (socket.as_fd().as_raw_fd(), size_of_val(&value) as libc::socklen_t);
    // SAFETY: the pointer is to a live value of the length that is given with it.
    let result = unsafe { libc::setsockopt(socket, level, name, (&raw const value).cast(), len) };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

/// Fills `start` with the start of a datagram. Returns its whole length, its source and its ECN.
pub fn receive_udp(
    socket: &impl AsRawFd,
    start: &mut [u8],
) -> io::Result<(usize, SocketAddr, Ecn)> {
    let mut control = nix::cmsg_space!(libc::c_int);
    let mut parts = [IoSliceMut::new(start)];
    let (socket, flags) = (socket.as_raw_fd(), MsgFlags::MSG_TRUNC);
    let message = recvmsg::<SockaddrStorage>(socket, &mut parts, Some(&mut control), flags)?;
    let traffic_class = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4Tos(tos) => Some(tos),
        ControlMessageOwned::Ipv6TClass(class) => Some(class as u8),
        _ => None,
    });
    let source = message.address.and_then(ip_address).ok_or(ErrorKind::InvalidData)?;
    Ok((message.bytes, source, Ecn::of(traffic_class.unwrap_or(0))))
}

fn ip_address(address: SockaddrStorage) -> Option<SocketAddr> {
    let ipv4 = address.as_sockaddr_in().map(|address| SocketAddr::from(*address));
    ipv4.or(address.as_sockaddr_in6().map(|address| SocketAddr::from(*address)))
}

/// Has a datagram that is too big for its path fail, rather than be fragmented.
pub fn forbid_fragments(socket: &impl AsFd, is_ipv4: bool, forbids: bool) -> io::Result<()> {
    if is_ipv4 {
        let discovery = if forbids { libc::IP_PMTUDISC_DO } else { libc::IP_PMTUDISC_WANT };
        return set_option(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, discovery);
    }
    Ok(setsockopt(socket, sockopt::Ipv6DontFrag, &forbids)?)
}

/// Has a socket keep its errors for [`take_error`], though it is not connected.
pub fn queue_errors(socket: &impl AsFd, is_ipv4: bool) -> io::Result<()> {
    Ok(if is_ipv4 {
        setsockopt(socket, sockopt::Ipv4RecvErr, &true)
    } else {
        setsockopt(socket, sockopt::Ipv6RecvErr, &true)
    }?)
}

/// Why a datagram did not arrive.
pub struct SendError {
    pub to: Option<SocketAddr>,
    pub error: io::Error,
    /// The path's, if the datagram was too big for it, and otherwise zero.
    pub mtu: u16,
    /// Whether this kernel refused it, so that it was never sent.
    pub is_local: bool,
    pub quoted_len: usize,
}

/// Fills `quote` with as much of the datagram as came back.
pub fn take_error(socket: &impl AsRawFd, quote: &mut [u8]) -> io::Result<SendError> {
    let mut control = nix::cmsg_space!(libc::c_int, libc::sock_extended_err, libc::sockaddr_in6);
    let (mut parts, flags) = ([IoSliceMut::new(quote)], MsgFlags::MSG_ERRQUEUE);
    let message = recvmsg(socket.as_raw_fd(), &mut parts, Some(&mut control), flags)?;
    let found = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4RecvErr(error, _) => Some(error),
        ControlMessageOwned::Ipv6RecvErr(error, _) => Some(error),
        _ => None,
    });
    let libc::sock_extended_err { ee_errno, ee_origin, ee_info, .. } =
        found.ok_or(ErrorKind::InvalidData)?;
    let is_too_big = ee_errno == libc::EMSGSIZE as u32;
    Ok(SendError {
        to: message.address.and_then(ip_address),
        error: io::Error::from_raw_os_error(ee_errno as i32),
        mtu: if is_too_big { ee_info.try_into().unwrap_or(u16::MAX) } else { 0 },
        is_local: ee_origin == libc::SO_EE_ORIGIN_LOCAL,
        quoted_len: message.bytes,
    })
}

/// The datagrams that a socket has had no room for. The count wraps.
pub fn overflows(socket: &impl AsRawFd) -> u32 {
    const DROPS: usize = 8;
    let mut figures = [0u32; DROPS + 1];
    let (socket, mut len) = (socket.as_raw_fd(), size_of_val(&figures) as libc::socklen_t);
    let into = figures.as_mut_ptr().cast();
    // SAFETY: the kernel writes at most `len` bytes into `figures`.
    unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_MEMINFO, into, &raw mut len) };
    figures[DROPS]
}

/// A raw socket for the ICMP messages to one address. It has the calls of a datagram socket.
pub fn bind_icmp(address: IpAddr) -> Result<UdpSocket> {
    let address = SocketAddr::new(address, 0);
    let protocol = if address.is_ipv4() { Protocol::ICMPV4 } else { Protocol::ICMPV6 };
    let socket = Socket::new(Domain::for_address(address), Type::RAW.nonblocking(), Some(protocol));
    let socket = socket.map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => {
            let remedy = super::privilege::how_to_get(caps::Capability::CAP_NET_RAW);
            anyhow!("this algorithm listens to ICMP: {remedy}, or run it inside `knee link`")
        }
        _ => anyhow!("cannot open a raw socket: {error}"),
    })?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// The next ICMP message and its source, without the IP header that Linux leaves on for IPv4.
pub fn receive_icmp<'a>(
    socket: &UdpSocket,
    buffer: &'a mut [u8],
) -> io::Result<(IpAddr, &'a [u8])> {
    let (len, source) = socket.recv_from(buffer)?;
    let header_len = if source.is_ipv4() { usize::from(buffer[0] & 15) * 4 } else { 0 };
    Ok((source.ip(), &buffer[header_len.min(len)..len]))
}
