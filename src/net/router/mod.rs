//! The pure core: a network of routers. Packets and the time go in; packets and the next deadline
//! come out.
//!
//! It reads no clock and makes no system call. The times passed to it must never go back.
//! `forward.rs` has the way of a packet, from the top down.

mod agenda;
mod capture;
mod changeover;
mod changes;
mod counters;
mod disruptions;
mod endings;
mod flows;
mod forward;
mod handover;
mod incoming;
mod ingress;
mod ledger;
mod mesh;
mod messages;
mod notice;
mod obedience;
mod output;
mod pairs;
mod params;
mod passing;
mod plan;
mod port;
pub mod quench;
mod routes;
mod schedule;
mod scone;
mod shard;
mod snapshot;
pub mod stats;
#[cfg(test)]
pub mod tests;
mod unseen;
mod waits;

use std::collections::VecDeque;
use std::sync::Arc;

use agenda::Agenda;
pub use capture::{CaptureRecord, CaptureSink, Fate, SNAP_LEN};
pub use changes::seed_of_port;
use disruptions::Disruptions;
pub use disruptions::{Disruption, DisruptionKind};
pub use ingress::is_routable;
pub use mesh::Cuts;
use mesh::Pairs;
pub use params::PortId;
pub use params::{MOST_FLOWS, Params, PortParams};
pub use passing::{Passed, Selection};
pub use plan::Plan;
use port::Port;
use routes::Routes;
pub use schedule::Schedule;
pub use shard::{Handover, Shard};
pub use snapshot::{Page, Snapshot};
pub use waits::Histogram;

use crate::net::units::{Epoch, Time};
use crate::net::wire::{Pool, Train};

/// A train to write to an endpoint. Hand it back to [`Network::finish_output`].
#[derive(Debug)]
pub struct Output {
    pub port: PortId,
    pub train: Train,
}

pub enum Due {
    Output(Output),
    /// One that was set with [`Network::set_timer`]. It stays due until it is set again.
    Timer(usize),
}

/// Routers, each with its ports and routes. A port leads to another router, or to an endpoint that
/// the driver owns.
pub struct Network {
    routes: Arc<Routes>,
    ports: Vec<Port>,
    /// The ports that have not been removed, in the order of their parameters.
    live: Vec<PortId>,
    pairs: Pairs,
    pub disruptions: Disruptions,
    seed: u64,
    epoch: Epoch,
    agenda: Agenda,
    /// How far [`Self::poll`] has come, and the router that it is serving.
    time: Time,
    serving: Option<usize>,
    shard: Shard,
    handovers: VecDeque<Handover>,
    pool: Pool,
    /// The headers of a train that is crossing between two routers.
    head: Vec<u8>,
}

impl Network {
    #[cfg(any(test, feature = "internals"))]
    pub fn new(params: &Params, seed: u64) -> Self {
        Self::sharded(params, Shard::WHOLE, seed)
    }

    /// With `timers` for the driver's own use, so that one agenda orders all that is due.
    pub fn with_timers(params: &Params, seed: u64, timers: usize) -> Self {
        let mut network = Self::sharded(params, Shard::WHOLE, seed);
        network.rebuild_agenda(timers);
        network
    }

    /// The ports that `shard` does not own stay empty, and hold only this worker's counts.
    pub fn sharded(params: &Params, shard: Shard, seed: u64) -> Self {
        let plan = Plan::in_order(params);
        let mut network = Self {
            routes: plan.routes.clone(),
            ports: Vec::new(),
            live: Vec::new(),
            pairs: Pairs::default(),
            disruptions: Disruptions::default(),
            seed,
            epoch: Epoch::default(),
            agenda: Agenda::new([], 0),
            time: Time::ZERO,
            serving: None,
            shard,
            handovers: VecDeque::new(),
            pool: Pool::default(),
            head: Vec::new(),
        };
        network.prepare(&plan);
        network.live = plan.ids;
        network
    }

    /// Starts the queue delay's percentiles afresh.
    pub fn reset_percentiles(&mut self) {
        self.ports.iter_mut().for_each(|port| port.ledger.waits.reset_percentiles());
    }

    /// Where the driver gets the buffers that it reads into.
    pub fn pool(&mut self) -> &mut Pool {
        &mut self.pool
    }

    /// When [`Self::poll`] is next worth calling.
    pub fn deadline(&self) -> Time {
        self.agenda.earliest()
    }

    /// When what [`Self::poll`] last gave was due, in a network of several routers.
    pub fn time(&self) -> Time {
        self.time
    }

    pub fn set_timer(&mut self, timer: usize, due: Time) {
        self.agenda.set_timer(timer, due);
    }

    /// Follows up whatever a port has just done.
    fn settle(&mut self, now: Time, port: PortId) {
        self.agenda.set_port(port, self.ports[port].deadline());
        while let Some(notice) = self.ports[port].pop_notice() {
            self.notify(now, port, notice);
        }
    }
}
