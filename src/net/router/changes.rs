//! Changing a router under its traffic.
//!
//! A port keeps its [`PortId`] for as long as it exists, because other workers and packets on their
//! way between them know it by that. So after a removal the ids have gaps.

use crossbeam_channel::Receiver;

use super::agenda::Agenda;
use super::plan::Plan;
use super::port::Port;
use super::{CaptureSink, Network, Params, PortId};
use crate::net::steer::auto::{Translation, Translations};
use crate::net::units::{Epoch, Span, Time};

impl Network {
    /// Creates the ports that are new. Nothing uses them until [`Self::reconfigure`], so a plan can
    /// still be given up.
    ///
    /// Every worker must have done this before any has routes that lead to them.
    pub fn prepare(&mut self, Plan { params, ids, .. }: &Plan) {
        for (port, &id) in params.ports.iter().zip(ids).filter(|(_, id)| !self.live.contains(id)) {
            // The seed follows the port, so that it does not depend on who else was added.
            let seed = port.seed.unwrap_or(seed_of_port(self.seed, id));
            let create = || Port::new(port, params.icmp_per_second, seed);
            self.ports.resize_with(self.ports.len().max(id + 1), create);
            self.ports[id] = create();
            self.ports[id].set_epoch(Time::ZERO, self.epoch);
        }
        self.rebuild_agenda(0);
    }

    pub(super) fn rebuild_agenda(&mut self, timers: usize) {
        self.agenda = Agenda::new(self.ports.iter().map(|port| port.params.router), timers);
        for (id, port) in self.ports.iter().enumerate() {
            self.agenda.set_port(id, port.deadline());
            self.agenda.publish_router_of(id);
        }
    }

    /// Applies new parameters and routes. Ports that are not among `ids` are retired.
    ///
    /// Returns each port whose new delay is being eased in, and how long that will take.
    pub fn reconfigure(
        &mut self,
        now: Time,
        Plan { params, ids, routes }: &Plan,
    ) -> Vec<(PortId, Span)> {
        self.routes = routes.clone();
        self.ports.iter_mut().for_each(|port| port.latest_route = Default::default());
        self.live = ids.clone();
        let mut easing = Vec::new();
        for (params_of_port, &id) in params.ports.iter().zip(ids) {
            let port = &mut self.ports[id];
            let has_new_delay = port.params.line.delay != params_of_port.line.delay;
            port.reconfigure(now, params_of_port, params.icmp_per_second, &mut self.pool);
            if has_new_delay && port.easing(now) > Span::ZERO {
                easing.push((id, port.easing(now)));
            }
            self.settle(now, id);
            self.agenda.publish_router_of(id);
        }
        easing
    }

    /// Holds the run's time at zero, or starts it. The ports forward either way.
    pub fn set_epoch(&mut self, now: Time, epoch: Epoch) {
        self.epoch = epoch;
        for id in self.live.clone() {
            let now = self.ports[id].advance(now, &mut self.pool);
            self.ports[id].set_epoch(now, epoch);
            self.settle(now, id);
            self.agenda.publish_router_of(id);
        }
    }

    /// Changes one port's line, queue and streams, and leaves the routes be.
    pub fn change_port(&mut self, now: Time, id: PortId, params: &Params) {
        self.ports[id].reconfigure(now, &params.ports[id], params.icmp_per_second, &mut self.pool);
        self.settle(now, id);
        self.agenda.publish_router_of(id);
    }

    /// Has a port hear which hosts its flows belong to.
    pub fn set_translations(&mut self, port: PortId, news: Receiver<Translation>) {
        let port = &mut self.ports[port];
        port.translations = Some(Box::new(Translations::new(news, port.seed)));
    }

    /// Starts or ends the capture of a port.
    pub fn set_capture(&mut self, port: PortId, sink: Option<CaptureSink>) {
        self.ports[port].ledger.sink = sink;
    }
}

/// For the port at `place` among those of a router that has `seed`.
pub fn seed_of_port(seed: u64, place: usize) -> u64 {
    seed ^ (place as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
