//! The event loop: it jumps to whichever router or sender has the earliest deadline.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::connection::Connection;
use super::network::{Network, Peer, Place};
use super::outcome::{self, Outcome, Snapshot};
use crate::config::scenario::Scenario;
use crate::report::Series;
use crate::router::{Histogram, Plan, PortParams, Router, Schedule};
use crate::units::{Span, Time};
use crate::wire::{Buffer, Offload};

/// Runs a scenario once. With `series_step`, it also keeps a sample of every such stretch of time.
pub fn simulate(scenario: &Scenario, seed: u64, series_step: Option<Span>) -> Outcome {
    let mut engine = Engine::new(scenario, seed);
    let (warm, end) = (Time::ZERO + scenario.warm_up, Time::ZERO + scenario.duration);
    let mut changes = scenario.changes.iter().peekable();
    let mut series = Series::default();
    let mut sampled = engine.snapshot();
    let mut measured_from = None;

    loop {
        let next_sample = series_step.map_or(Time::NEVER, |step| sampled.at + step);
        let next_change = changes.peek().map_or(Time::NEVER, |(at, _)| Time::ZERO + *at);
        let now = end.min(next_sample).min(next_change).min(if measured_from.is_none() {
            warm
        } else {
            end
        });
        engine.run_until(now);
        if now == next_sample {
            let before = std::mem::replace(&mut sampled, engine.snapshot());
            outcome::add_samples(&mut series, scenario, &engine.flows, &before, &sampled);
        }
        if now == warm && measured_from.is_none() {
            measured_from = Some(engine.snapshot());
            engine.reset_percentiles();
        }
        if let Some((_, links)) = changes.next_if(|_| now == next_change) {
            engine.change(links);
        }
        if let Some(from) = measured_from.as_ref().filter(|_| now == end) {
            let to = engine.snapshot();
            let measured =
                outcome::measure(scenario, &engine.flows, &engine.round_trips(), from, &to);
            return Outcome { series, packet_hops: engine.packet_hops, ..measured };
        }
    }
}

struct Engine {
    network: Network,
    routers: Vec<Router>,
    flows: Vec<Connection>,
    /// The routers, and then the flows.
    schedule: Schedule,
    now: Time,
    packet_hops: u64,
    frame: Vec<u8>,
}

impl Engine {
    fn new(scenario: &Scenario, seed: u64) -> Self {
        let mut seeds = Pcg64Mcg::seed_from_u64(seed);
        let (network, topology) = (Network::new(scenario), &scenario.topology);
        let routers: Vec<_> =
            network.routers.iter().map(|params| Router::new(params, seeds.random())).collect();
        let flows = scenario.sources.iter().zip(&network.hosts).map(|(source, &hosts)| {
            let mtu = topology
                .path(source.from, source.to)
                .map(|link| topology.links[link].port.mtu)
                .min();
            Connection::new(
                source,
                hosts,
                mtu.unwrap_or(u16::MAX),
                scenario.ever_corrupts(),
                seeds.random(),
            )
        });
        let flows: Vec<_> = flows.collect();
        let schedule = Schedule::new(routers.len() + flows.len());
        let mut engine = Self {
            network,
            routers,
            flows,
            schedule,
            now: Time::ZERO,
            packet_hops: 0,
            frame: Vec::new(),
        };
        (0..engine.flows.len()).for_each(|flow| engine.schedule_flow(flow));
        engine
    }

    fn run_until(&mut self, end: Time) {
        while let Some(due) = self.schedule.due(end) {
            self.now = self.now.max(self.schedule.earliest());
            match due.checked_sub(self.routers.len()) {
                Some(flow) => self.run_sender(flow),
                None => self.run_router(due),
            }
        }
        self.now = end;
    }

    fn run_sender(&mut self, flow: usize) {
        let place = self.flows[flow].sending.place;
        while let Some(packet) =
            self.flows[flow].poll_send(self.now, self.routers[place.router].pool())
        {
            self.hand_to(place, packet);
        }
        self.schedule_flow(flow);
    }

    fn run_router(&mut self, router: usize) {
        while let Some(output) = self.routers[router].poll_output(self.now) {
            self.frame.clear();
            output.train.write_head(&mut self.frame, false);
            self.frame.extend_from_slice(output.train.tail());
            let peer = self.network.peers[router][output.port];
            self.routers[router].finish_output(output, Ok(()));
            self.packet_hops += 1;
            self.deliver_frame(peer);
        }
        self.schedule_router(router);
    }

    fn deliver_frame(&mut self, peer: Peer) {
        match peer {
            Peer::Router(place) => {
                let packet = self.routers[place.router].pool().concat(&[&self.frame]);
                self.hand_to(place, packet);
            }
            Peer::Receiver(flow) => {
                let place = self.flows[flow].receiving.place;
                if let Some(ack) = self.flows[flow].receive(
                    self.now,
                    &self.frame,
                    self.routers[place.router].pool(),
                ) {
                    self.hand_to(place, ack);
                }
            }
            Peer::Sender(flow) => {
                self.flows[flow].hear(self.now, &self.frame);
                self.schedule_flow(flow);
            }
        }
    }

    fn hand_to(&mut self, Place { router, port }: Place, packet: Buffer) {
        self.routers[router].handle_packet(self.now, port, packet, Offload::default());
        self.routers[router].handle_input_drained(port);
        self.schedule_router(router);
    }

    fn schedule_router(&mut self, router: usize) {
        self.schedule.set(router, self.routers[router].deadline());
    }

    fn schedule_flow(&mut self, flow: usize) {
        self.schedule.set(self.routers.len() + flow, self.flows[flow].deadline(self.now));
    }

    fn change(&mut self, links: &[(usize, PortParams)]) {
        for (link, params) in links {
            let router = self.network.change_link(*link, params);
            self.routers[router]
                .reconfigure(self.now, &Plan::in_order(&self.network.routers[router]));
            self.schedule_router(router);
        }
    }

    fn snapshot(&mut self) -> Snapshot {
        let links = self
            .network
            .links
            .iter()
            .map(|place| self.routers[place.router].port_stats(self.now, place.port));
        let links = links.collect();
        (0..self.routers.len()).for_each(|router| self.schedule_router(router));
        Snapshot {
            at: self.now,
            flows: self.flows.iter_mut().map(|flow| flow.totals(self.now)).collect(),
            links,
        }
    }

    fn reset_percentiles(&mut self) {
        self.routers.iter_mut().for_each(Router::reset_percentiles);
        self.flows.iter_mut().for_each(|flow| flow.round_trips = Histogram::default());
    }

    fn round_trips(&self) -> Histogram {
        let mut all = Histogram::default();
        self.flows.iter().for_each(|flow| all.merge(&flow.round_trips));
        all
    }
}
