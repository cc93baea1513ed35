//! Has a node's idle TCP connections send, so that the core can see their numbers and reset them.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result, anyhow};
use nix::libc::IPPROTO_RAW;
use socket2::{Domain, Socket, Type};

use super::namespace::NamespaceHandle;
use crate::net::rules::Filter;
use crate::net::wire::ending::ControlSegment;
use crate::net::wire::{Flow, Pool, protocol};
use crate::sys::netlink::IfIndex;
use crate::sys::netns::Namespace;
use crate::sys::socket_table;

/// Side by side, since listing each one's connections takes milliseconds.
pub fn challenge_all(
    nodes: &[(Arc<NamespaceHandle>, Option<IfIndex>)],
    filter: &Filter,
) -> Result<()> {
    thread::scope(|scope| {
        let start = |place: usize| {
            let (node, device) = &nodes[place];
            thread::Builder::new().spawn_scoped(scope, move || challenge(node, *device, filter))
        };
        let threads: Vec<_> = (0..nodes.len()).map(start).collect::<io::Result<_>>()?;
        threads
            .into_iter()
            .try_for_each(|it| it.join().map_err(|_| anyhow!("a thread panicked"))?)
    })
}

/// On a node that is not knee's own, only the connections at the addresses of `device`.
fn challenge(node: &NamespaceHandle, device: Option<IfIndex>, filter: &Filter) -> Result<()> {
    let device = device.filter(|_| !Namespace::is_knees(&node.netlink));
    let addresses = device.map(|_| node.netlink.addresses()).transpose()?.unwrap_or_default();
    let is_behind =
        |address: IpAddr| device.is_none_or(|link| addresses.contains(&(link, address)));
    let send_all = || -> io::Result<()> {
        let (mut pool, mut sockets) = (Pool::default(), [None, None]);
        for [local, remote] in socket_table::connections() {
            let flow = Flow::between(protocol::TCP, remote, local);
            let packet = ControlSegment::challenge(flow).build(&mut pool);
            if is_behind(flow.dst) && filter.takes(&packet) {
                let to = SocketAddr::new(flow.dst, 0);
                let open =
                    || Socket::new(Domain::for_address(to), Type::RAW, Some(IPPROTO_RAW.into()));
                let slot = &mut sockets[usize::from(to.is_ipv4())];
                let socket = slot.take().map_or_else(open, Ok)?;
                // It fails for one whose address has gone, and which could not answer anyway.
                let _ = slot.insert(socket).send_to(packet.bytes(), &to.into());
            }
            pool.give(packet.into_buffer());
        }
        Ok(())
    };
    node.namespace
        .run(|| send_all().context("cannot reach idle connections, which needs CAP_NET_RAW"))
}
