//! Changing a router under its traffic.
//!
//! A port keeps its [`PortId`] for as long as it exists, because other workers and packets on their
//! way between them know it by that. So after a removal the ids have gaps.

use std::sync::Arc;

use super::port::Port;
use super::routes::Routes;
use super::{Params, PortId, Router, Schedule, Tap};
use crate::units::Time;

/// What a router is to become. Making it builds the routes, which is too slow for a worker to do.
pub struct Plan {
    params: Params,
    pub ids: Vec<PortId>,
    pub(super) routes: Arc<Routes>,
}

impl Plan {
    /// `ids` has the id of each of `params.ports`.
    pub fn new(params: Params, ids: Vec<PortId>) -> Self {
        Self { routes: Arc::new(Routes::new(&params.ports, &ids)), params, ids }
    }

    pub fn in_order(params: &Params) -> Self {
        Self::new(params.clone(), Vec::from_iter(0..params.ports.len()))
    }
}

impl Router {
    /// Creates the ports that are new.
    ///
    /// Every worker must have done this before any has routes that lead to them.
    pub fn add_ports(&mut self, Plan { params, ids, .. }: &Plan) {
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
    pub fn reconfigure(&mut self, now: Time, Plan { params, ids, routes }: &Plan) {
        self.routes = routes.clone();
        self.live = ids.clone();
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
