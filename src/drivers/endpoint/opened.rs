//! What opening an endpoint takes, and what it gives.

use std::sync::Arc;

use anyhow::{Context, Result};
use arrayvec::ArrayVec;
use crossbeam_channel::Receiver;

use super::device::HostDevice;
use super::namespace::{KernelDropCounter, NamespaceHandle};
use super::relay::handle::RelayHandle;
use crate::drivers::failure::Failure;
use crate::net::router::{Disruption, PortId, PortParams};
use crate::net::steer::auto::Translation;
use crate::net::wire::{Packet, readdress};
use crate::sys::bpf::Gate;
use crate::sys::netlink::IfIndex;
use crate::sys::packet_io::PacketIo;
use crate::sys::poller::Poller;

pub const MOST_DETOUR_DEVICES: usize = 2;

/// The network that an endpoint is to join.
#[derive(Clone, Copy)]
pub struct OpenContext<'a> {
    pub ports: &'a [PortParams],
    /// One for each port.
    pub ids: &'a [PortId],
    pub devices: &'a [HostDevice],
    /// Once it has been opened.
    pub relay: Option<&'a RelayHandle>,
    pub failure: &'a Failure,
}

impl<'a> OpenContext<'a> {
    pub fn port(self, name: &str) -> Result<(PortId, &'a PortParams)> {
        let place = self.ports.iter().position(|port| port.name == name);
        place.map(|place| (self.ids[place], &self.ports[place])).context("it has no port")
    }

    pub fn device_of(self, port: &str) -> Result<&'a HostDevice> {
        self.devices.iter().find(|device| device.port == port).context("its port has no device")
    }
}

#[derive(Default)]
pub struct Opened {
    /// For the workers to read and write.
    pub io: Vec<(PortId, PortIo)>,
    pub drop_counters: Vec<(PortId, KernelDropCounter)>,
    /// One that it has made for itself, in which TCP needs room as on any node.
    pub own_namespace: Option<Arc<NamespaceHandle>>,
    pub relay: Option<RelayHandle>,
    pub service: Option<Box<dyn Service>>,
}

/// What goes on beside the workers for as long as an endpoint is open. Dropping it ends that.
pub trait Service: Send {
    /// Whether its node has gone, if it is one that can.
    fn has_lost_node(&self) -> Option<bool> {
        None
    }

    /// Has `poller` wake when its node may have gone. Says whether that can be relied on.
    fn watch_node(&self, _poller: &Poller, _token: usize) -> bool {
        true
    }

    /// Follows the network's ports, which are about to be as in `ports`. Returns what the user should know.
    fn follow(&mut self, _ports: &[PortParams], _close_gate: &dyn Fn(PortId)) -> Option<String> {
        None
    }

    /// Does what a worker cannot for the disruptions in force. Returns one that has acted so.
    fn follow_disruptions(&mut self, _all: &[Disruption]) -> Result<Option<String>> {
        Ok(None)
    }

    /// The node and the device that it is attached to.
    fn node(&self) -> Option<(Arc<NamespaceHandle>, IfIndex)> {
        None
    }

    /// The caller's port that it listens on.
    fn port(&self) -> Option<u16> {
        None
    }

    /// While it may still have data to pass on, a count that grows as it does so.
    fn progress(&self) -> Option<usize> {
        None
    }
}

pub enum PortIo {
    Own(PacketIo),
    Detour(Detour),
    Translations(Receiver<Translation>),
    /// For what is bridged to the port from another.
    Gate {
        from: PortId,
        gate: Gate,
    },
}

/// Further devices for a port that has its own. What comes from any of them is the port's input.
pub struct Detour {
    pub devices: ArrayVec<PacketIo, MOST_DETOUR_DEVICES>,
    /// Which of them a packet is written to. With none, it goes to the port's own.
    pub choose: Box<Chooser>,
    /// For all of the port's input, and for what is written to the detour.
    pub readdress: Box<readdress::Map>,
}

pub type Chooser = dyn Fn(&Packet) -> Option<usize> + Send;
