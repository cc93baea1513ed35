//! What the kernel's connection tracking says of the flows that it translates.
//!
//! The numbers are those of `linux/netfilter/nfnetlink_conntrack.h`.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{NlaBuffer, NlasIterator};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_NETFILTER;
use nix::libc;

use crate::net::wire::Flow;

const NEW_CONNECTIONS: u32 = 1;
const MESSAGE_NEW: u16 = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8;
const MESSAGE_GET: u16 = MESSAGE_NEW + 1;
/// Netlink's and netfilter's.
const HEADERS_LEN: usize = 20;

pub struct Conntrack(Socket);

impl Conntrack {
    /// It lists the connections of the calling thread's namespace, and then hears of each new one.
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_NETFILTER)?;
        socket.bind_auto()?;
        socket.add_membership(NEW_CONNECTIONS)?;
        // A flow that is missed only counts as the router's own.
        socket.set_no_enobufs(true)?;
        socket.set_non_blocking(true)?;
        let mut request = [0; HEADERS_LEN];
        request[..4].copy_from_slice(&(HEADERS_LEN as u32).to_ne_bytes());
        let fields = [MESSAGE_GET, (libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16];
        request[4..8].copy_from_slice(fields.map(u16::to_ne_bytes).as_flattened());
        socket.send_to(&request, &netlink_sys::SocketAddr::new(0, 0), 0)?;
        Ok(Self(socket))
    }

    /// Each flow as it comes from the outside, with the host that it is really for.
    pub fn receive(&self) -> io::Result<Vec<(Flow, IpAddr)>> {
        let (datagram, _) = self.0.recv_from_full()?;
        let (mut rest, mut translations) = (&datagram[..], Vec::new());
        while let Some(&[a, b, c, d, e, f]) = rest.first_chunk()
            && let len = u32::from_ne_bytes([a, b, c, d]) as usize
            && let Some(attributes) = rest.get(HEADERS_LEN..len)
        {
            if u16::from_ne_bytes([e, f]) == MESSAGE_NEW {
                translations.extend(translation_in(attributes));
            }
            rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
        }
        Ok(translations)
    }
}

impl AsFd for Conntrack {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn translation_in(attributes: &[u8]) -> Option<(Flow, IpAddr)> {
    let (original, reply) = (flow_in(find(attributes, 1)?)?, flow_in(find(attributes, 2)?)?);
    let masqueraded = (original.src != reply.dst).then_some((reply, original.src));
    masqueraded.or((original.dst != reply.src).then_some((original, reply.src)))
}

fn flow_in(tuple: &[u8]) -> Option<Flow> {
    let (addresses, transport) = (find(tuple, 1)?, find(tuple, 2)?);
    let socket = |ipv4, ipv6, port| {
        let address = match find(addresses, ipv4) {
            Some(octets) => IpAddr::from(*octets.first_chunk::<4>()?),
            None => IpAddr::from(*find(addresses, ipv6)?.first_chunk::<16>()?),
        };
        Some(SocketAddr::new(address, u16::from_be_bytes(*find(transport, port)?.first_chunk()?)))
    };
    Some(Flow::between(*find(transport, 1)?.first()?, socket(1, 3, 2)?, socket(2, 4, 3)?))
}

fn find(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let mut all = NlasIterator::new(attributes).map_while(Result::ok);
    let found: NlaBuffer<&[u8]> = all.find(|attribute| attribute.kind() == kind)?;
    let len = found.length().into();
    found.into_inner().get(4..len)
}
