//! Room for TCP's window in the namespaces that knee made, so that the path is what limits a flow.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};

use super::namespace::NamespaceHandle;
use crate::net::router::PortParams;
use crate::net::units::{Rate, Span};
use crate::sys::netns::Namespace;

/// Linux counts its own overhead against a buffer, and recovering from a loss takes two windows.
const WINDOWS_PER_BUFFER: f64 = 4.0;
const MOST_BYTES: u64 = 512 << 20;
/// Linux's defaults are this much or more.
const DEFAULT_BYTES: u64 = 4 << 20;
/// What is allowed for where no line has a rate.
const UNSHAPED: Rate = Rate::mbit(2000);

/// For the fastest line, and an RTT through the longest delays, two at each router.
pub fn bytes_for(ports: &[PortParams]) -> u64 {
    let ports = ports.iter();
    let hops = 2 * ports.clone().map(|port| port.router + 1).max().unwrap_or(1);
    let rate = ports.clone().filter_map(|port| port.line.mean_rate()).max().unwrap_or(UNSHAPED);
    let mut delays: Vec<Span> = ports.map(PortParams::long_delay).collect();
    delays.sort();
    let rtt: f64 = delays.iter().rev().take(hops).map(|delay| delay.as_secs_f64()).sum();
    ((rate.bytes_per_second() * rtt * WINDOWS_PER_BUFFER) as u64).min(MOST_BYTES)
}

/// It only ever raises the limits.
pub fn allow(handle: &NamespaceHandle, bytes: u64) -> Result<()> {
    if bytes <= handle.tcp_buffer_bytes.fetch_max(bytes, Relaxed).max(DEFAULT_BYTES)
        || !Namespace::is_knees(&handle.netlink)
    {
        return Ok(());
    }
    for name in ["ipv4/tcp_wmem", "ipv4/tcp_rmem"] {
        let sizes = handle.namespace.sysctl(name)?;
        let (least_and_first, most) = sizes.rsplit_once('\t').context("expected three sizes")?;
        if most.parse::<u64>()? < bytes {
            handle.namespace.set_sysctl(name, &format!("{least_and_first} {bytes}"))?;
        }
    }
    Ok(())
}
