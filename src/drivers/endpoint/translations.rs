//! Telling an attachment's ports which host a flow belongs to, where the node's NAT hides that.

use std::os::fd::AsFd;

use anyhow::Result;
use crossbeam_channel::bounded;

use super::opened::{OpenContext, Opened, PortIo};
use super::{background, namespace};
use crate::config::Endpoint;
use crate::sys::conntrack::Conntrack;
use crate::sys::netns::Namespace;

/// A port takes them in at each new flow's first packet.
const BACKLOG: usize = 4096;

pub fn open(endpoint: &Endpoint, down_port: &str, network: OpenContext<'_>) -> Result<Opened> {
    let ports = [network.port(&endpoint.port)?.0, network.port(down_port)?.0];
    let node = Namespace::open(&namespace::path_of(&endpoint.node.netns)?)?;
    let conntrack = match node.run(|| Ok(Conntrack::open()))? {
        Ok(conntrack) => conntrack,
        Err(error) => {
            log::warn!("cannot follow conntrack ({error}), so hosts behind a NAT count as one");
            return Ok(Opened::default());
        }
    };
    let [(to_up, up), (to_down, down)] = [(); 2].map(|()| bounded(BACKLOG));
    let service = background::start("knee-conntrack", network.failure, move |lifetime| {
        while lifetime.wait(Some(conntrack.as_fd()), None) {
            for (flow, host) in conntrack.receive().unwrap_or_default() {
                let _ = (to_up.try_send((flow.reversed(), host)), to_down.try_send((flow, host)));
            }
        }
        Ok(())
    })?;
    let io = ports.into_iter().zip([up, down].map(PortIo::Translations)).collect();
    Ok(Opened { io, ..service })
}
