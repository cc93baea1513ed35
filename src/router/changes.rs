//! Changing a router under its traffic.
//!
//! A port keeps its [`PortId`] for as long as it exists, because other workers and packets on their
//! way between them know it by that. So after a removal the ids have gaps.

use super::port::Port;
use super::routes::Routes;
use super::{Params, PortId, Router, Schedule, Tap};
use crate::units::Time;

impl Router {
    /// Creates the ports that are new. `ids` has the id of each of `params.ports`.
    ///
    /// Every worker must have done this before any has routes that lead to them.
    pub fn add_ports(&mut self, params: &Params, ids: &[PortId]) {
        for (port, &id) in params
            .ports
            .iter()
            .zip(ids)
            .filter(|(_, id)| !self.live.contains(id))
            .collect::<Vec<_>>()
        {
            // The seed follows the port, so that it does not depend on who else was added.
            let seed = self.seed ^ (id as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let create = || Port::new(port, params.icmp_per_second, seed);
            self.ports.resize_with(self.ports.len().max(id + 1), create);
            self.ports[id] = create();
            self.live.push(id);
        }
        self.schedule = Schedule::new(self.ports.len());
        self.ports.iter().enumerate().for_each(|(id, port)| self.schedule.set(id, port.deadline()));
    }

    /// Applies new parameters and routes. Ports that are not among `ids` are retired.
    pub fn reconfigure(&mut self, now: Time, params: &Params, ids: &[PortId]) {
        self.routes = Routes::new(&params.ports, ids, self.ports.len());
        self.live = ids.into();
        for (port, &id) in params.ports.iter().zip(ids) {
            self.ports[id].reconfigure(now, port, params.icmp_per_second, &mut self.pool);
            self.settle(now, id);
        }
    }

    /// Starts or ends the capture of a port.
    pub fn set_tap(&mut self, port: PortId, tap: Option<Tap>) {
        self.ports[port].ledger.tap = tap;
    }
}
