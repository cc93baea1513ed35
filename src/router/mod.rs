//! The router's core. Packets and the time go in; packets and the next deadline come out.
//!
//! It reads no clock and makes no system call. The times passed to it must never go back.

mod capture;
mod changes;
mod counters;
mod flows;
mod ingress;
mod ledger;
mod messages;
mod params;
mod port;
pub mod quench;
mod routes;
mod schedule;
mod shard;
mod snapshot;
pub mod stats;
#[cfg(test)]
pub mod tests;
mod waits;

use std::collections::VecDeque;
use std::sync::Arc;

pub use capture::{CaptureRecord, CaptureSink, Fate, SNAP_LEN};
pub use changes::Plan;
use ingress::Decision;
pub use ingress::is_routable;
pub use params::{Params, PortParams};
use port::{Arrival, Port};
use routes::Routes;
pub use schedule::Schedule;
pub use shard::{Handover, Shard};
pub use snapshot::{Page, Snapshot};
pub use waits::Histogram;

use crate::units::Time;
use crate::wire::fragment::Fragmenter;
use crate::wire::{Buffer, DropReason, Offload, Packet, Pool, Segment, Train};

/// At first, a port's place in [`Params::ports`].
pub type PortId = usize;

/// A train to write to a port. Hand it back to [`Router::finish_output`].
#[derive(Debug)]
pub struct Output {
    pub port: PortId,
    pub train: Train,
}

pub struct Router {
    routes: Arc<Routes>,
    ports: Vec<Port>,
    /// The ports that have not been removed, in the order of their parameters.
    live: Vec<PortId>,
    seed: u64,
    schedule: Schedule,
    shard: Shard,
    handovers: VecDeque<Handover>,
    pool: Pool,
}

impl Router {
    pub fn new(params: &Params, seed: u64) -> Self {
        Self::sharded(params, Shard::WHOLE, seed)
    }

    /// The ports that `shard` does not own stay empty, and hold only this worker's counts.
    pub fn sharded(params: &Params, shard: Shard, seed: u64) -> Self {
        let plan = Plan::in_order(params);
        let mut router = Self {
            routes: plan.routes.clone(),
            ports: Vec::new(),
            live: Vec::new(),
            seed,
            schedule: Schedule::new(0),
            shard,
            handovers: VecDeque::new(),
            pool: Pool::default(),
        };
        router.prepare(&plan);
        router.live = plan.ids;
        router
    }

    /// Starts the queue delay's percentiles afresh.
    pub fn reset_percentiles(&mut self) {
        self.ports.iter_mut().for_each(|port| port.ledger.waits.reset_percentiles());
    }

    /// Where the driver gets the buffers that it reads into.
    pub fn pool(&mut self) -> &mut Pool {
        &mut self.pool
    }

    /// Takes a packet that was read from port `from`.
    pub fn handle_packet(&mut self, now: Time, from: PortId, buffer: Buffer, offload: Offload) {
        match Packet::parse(buffer, offload, &mut self.pool) {
            Ok(packet) => {
                self.ports[from].note_read(&packet);
                self.route(now, from, packet);
            }
            Err(reason) => self.handle_unreadable(from, reason),
        }
    }

    /// Counts a read that gave no valid packet.
    pub fn handle_unreadable(&mut self, from: PortId, reason: DropReason) {
        let ledger = &mut self.ports[from].ledger;
        ledger.counters.rx_packets += 1;
        ledger.count_drops(reason, 1);
    }

    /// Notes that port `from` has nothing more to read, so the router is keeping up with it.
    pub fn handle_input_drained(&mut self, from: PortId) {
        self.ports[from].input_backlog = 0;
    }

    /// The next train that is due by `now`.
    pub fn poll_output(&mut self, now: Time) -> Option<Output> {
        while let Some(port) = self.schedule.due(now) {
            let train = self.ports[port].poll(now, &mut self.pool);
            self.settle(now, port);
            if let Some(train) = train {
                return Some(Output { port, train });
            }
        }
        None
    }

    /// Counts an output as written, or as dropped.
    pub fn finish_output(&mut self, output: Output, result: Result<(), DropReason>) {
        self.ports[output.port].ledger.finish(output.train, result, &mut self.pool);
    }

    /// When [`Self::poll_output`] is next worth calling.
    pub fn deadline(&self) -> Time {
        self.schedule.earliest()
    }

    fn route(&mut self, now: Time, from: PortId, mut packet: Packet) {
        match ingress::decide(&self.routes, from, &packet) {
            Decision::Forward(to) => {
                packet.decrement_ttl();
                let arrival = self.inspect_transit(now, from, &packet);
                return self.send(now, to, packet, arrival);
            }
            _ if packet.segments() > 1 => return self.route_each_segment(now, from, packet),
            Decision::Fragment(to) => {
                packet.decrement_ttl();
                self.ports[from].ledger.counters.consumed += 1;
                self.send_in_fragments(now, to, &packet);
            }
            Decision::Local => self.serve(now, from, &packet),
            Decision::Drop(reason, error) => self.refuse(now, from, &packet, reason, error),
        }
        self.pool.give(packet.into_buffer());
    }

    /// Off the fast path a bundle is taken apart, since its segments may fare differently.
    fn route_each_segment(&mut self, now: Time, from: PortId, bundle: Packet) {
        let bundle = self.pool.share(bundle);
        for index in 0..bundle.segments() {
            let packet = Segment::new(bundle.clone(), index, now).detach(&mut self.pool);
            self.route(now, from, packet);
        }
        self.pool.release(bundle);
    }

    fn send_in_fragments(&mut self, now: Time, to: PortId, packet: &Packet) {
        let mut fragmenter = Fragmenter::new(packet, self.routes.mtu(to));
        while let Some(fragment) = fragmenter.next(&mut self.pool) {
            self.ports[to].ledger.counters.generated += 1;
            self.send(now, to, fragment, Arrival::Data { input_backlog: 0 });
        }
    }

    /// Follows up whatever a port has just done.
    fn settle(&mut self, now: Time, port: PortId) {
        self.schedule.set(port, self.ports[port].deadline());
        while let Some(notice) = self.ports[port].pop_notice() {
            self.notify(now, port, notice);
        }
    }
}
