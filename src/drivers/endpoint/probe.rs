//! Pings to a reflector that the user has named. The ports time them as they would anyone's.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::opened::{OpenContext, Opened};
use super::{background, namespace};
use crate::config::Endpoint;
use crate::net::wire::icmp;
use crate::sys::netlink::Netlink;
use crate::sys::netns::Namespace;
use crate::sys::socket;

const INTERVAL: Duration = Duration::from_millis(20);
/// A line that carries little is asked only for its delay with no queue.
const QUIET_INTERVAL: Duration = Duration::from_secs(2);
const QUIET_BYTES: u64 = 2000;

pub fn open(
    endpoint: &Endpoint,
    device: &str,
    to: IpAddr,
    network: OpenContext<'_>,
) -> Result<Opened> {
    let node = Namespace::open(&namespace::path_of(&endpoint.node.netns)?)?;
    let any =
        if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = node.run(|| socket::bind_icmp(any)).context("it needs CAP_NET_RAW")?;
    let (netlink, device) = (node.run(|| Ok(Netlink::open()?))?, device.to_owned());
    let id = crate::sys::random_seed()? as u16;
    background::start("knee-probe", network.failure, move |lifetime| {
        let (mut number, mut carried, mut next_quiet) = (0u16, 0, Instant::now());
        while lifetime.wait(None, Some(INTERVAL)) {
            let Ok(bytes) = netlink.find(&device).and_then(|link| netlink.bytes(link)) else {
                continue;
            };
            let is_busy = bytes.wrapping_sub(std::mem::replace(&mut carried, bytes)) > QUIET_BYTES;
            if is_busy || Instant::now() >= next_quiet {
                (number, next_quiet) = (number.wrapping_add(1), Instant::now() + QUIET_INTERVAL);
                // With no route, the ports say that they have no signal.
                let _ = socket.send_to(&icmp::echo_request(to.is_ipv4(), id, number), (to, 0));
            }
        }
        Ok(())
    })
}
