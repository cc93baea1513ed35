//! The event loop: it jumps to whichever router or sender has the earliest deadline.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::connection::TransportHosts;
use super::hosts::{Hosts, PathTraits};
use super::linux::LinuxHosts;
use super::outputs::Outputs;
use crate::config::changes;
use crate::config::fault::Fault;
use crate::config::scenario::{Effect, Program, Scenario, Wiring};
use crate::net::router::stats::{PortStats, Unmet};
use crate::net::router::{Due, Histogram, Network, Output, PortId, PortParams};
use crate::net::units::{Span, Time};
use crate::net::wire::{Buffer, Offload};
use crate::results::reading::Reading;
use crate::results::recording::{MOST_SAMPLES, SAMPLE_INTERVAL};
use crate::results::{Coverage, Outcome, Series, outcome};

/// What a real host and its device add to an RTT, give or take half. Without that spread,
/// flows through a full FIFO lock into phases that real ones do not keep.
const HOST_TIME: Span = Span::micros(150);

/// Runs a scenario once. With `series_step`, it also keeps a sample of every such stretch of time.
pub fn simulate(scenario: &Scenario, seed: u64, series_step: Option<Span>) -> Outcome {
    simulate_into(scenario, seed, series_step, None)
}

pub fn simulate_into(
    scenario: &Scenario,
    seed: u64,
    series_step: Option<Span>,
    mut outputs: Option<&mut Outputs>,
) -> Outcome {
    let scenario = &*scenario.drawn(seed);
    let mut engine = Engine::new(scenario, seed);
    let (warm, end) = (Time::ZERO + scenario.warm_up, Time::ZERO + scenario.duration);
    let mut schedule = scenario.changes.iter().zip(&scenario.schedule).peekable();
    let mut coverage = Coverage::default();
    scenario.faults.iter().for_each(|fault| coverage.note_fault(fault));
    let mut series = Series::default();
    let mut sampled = engine.read();
    let (mut measured_from, mut next_record) = (None, Time::NEVER);
    if let Some(outputs) = &mut outputs {
        outputs.watch(&mut engine.network, engine.links);
        next_record = Time::ZERO;
    }
    loop {
        let next_sample = series_step.map_or(Time::NEVER, |step| sampled.at + step);
        let next_change = schedule.peek().map_or(Time::NEVER, |(_, change)| Time::ZERO + change.at);
        let next_bound = if measured_from.is_none() { warm } else { end };
        let now = next_bound.min(next_sample).min(next_change).min(next_record);
        engine.run_until(now, || outputs.iter_mut().for_each(|outputs| outputs.write_packets()));
        if now == next_record && now < end {
            engine.record(&mut outputs, Vec::new());
            next_record += SAMPLE_INTERVAL.max(scenario.duration / MOST_SAMPLES as u64);
        }
        if now == next_sample {
            let before = std::mem::replace(&mut sampled, engine.read());
            outcome::add_samples(&mut series, scenario, &before, &sampled);
        }
        if now == warm && measured_from.is_none() {
            measured_from = Some(engine.read());
            engine.network.reset_percentiles();
            engine.take_rtts();
        }
        if let Some((effect, change)) = schedule.next_if(|_| now == next_change) {
            engine.show_to(&mut coverage);
            coverage.note_scheduled(&change.settings);
            Fault::among(&change.settings).iter().flatten().for_each(|it| coverage.note_fault(it));
            engine.change(effect);
            // The scenario was read with these changes, so they cannot fail.
            outputs
                .iter_mut()
                .for_each(|it| drop(changes::make(&mut it.document, &change.settings)));
        }
        if let Some(from) = measured_from.as_ref().filter(|_| now == end) {
            let to = engine.read();
            let measured = outcome::measure(scenario, &engine.take_rtts(), from, &to);
            engine.show_to(&mut coverage);
            let unmet = coverage.unmet(&scenario.schedule);
            engine.record(&mut outputs, unmet.clone());
            return Outcome { series, unmet, packet_hops: engine.packet_hops(), ..measured };
        }
    }
}

struct Engine {
    wiring: Wiring,
    /// The hosts' ports follow the links', a sender's and a receiver's for each connection.
    links: usize,
    /// Each connection has the timer of its number.
    network: Network,
    connections: Vec<Box<dyn Hosts>>,
}

impl Engine {
    fn new(scenario: &Scenario, seed: u64) -> Self {
        let mut seeds = Pcg64Mcg::seed_from_u64(seed);
        let topology = &scenario.topology;
        let mut wiring = Wiring::new(topology, false, &mut seeds);
        let plain = PortParams::plain("host");
        let (corrupts, steers) =
            (scenario.ever(PortParams::corrupts), scenario.ever(PortParams::steers));
        let mut add_host = |router, delay, host_time: Span| {
            let address = wiring.addresses(router, 2 + wiring.ports_of(router))[0];
            let mut port =
                PortParams { mtu: u16::MAX, routes: vec![address.into()], ..plain.clone() };
            (port.line.delay, port.line.jitter.size) = (delay + host_time, host_time / 2);
            wiring.add_port(router, port);
            address
        };
        let connections = scenario.sources.iter().map(|source| -> Box<dyn Hosts> {
            let host_time =
                if source.program == Program::Transport { Span::ZERO } else { HOST_TIME };
            let hosts = [
                add_host(source.from, source.delay, host_time),
                add_host(source.to, Span::ZERO, Span::ZERO),
            ];
            let path =
                PathTraits { mtu: topology.path_mtu(source.from, source.to), corrupts, steers };
            match source.program {
                Program::KernelTcp(algorithm) => {
                    Box::new(LinuxHosts::new(source, algorithm, hosts, path, seeds.random()))
                }
                _ => Box::new(TransportHosts::new(source, hosts, path, seeds.random())),
            }
        });
        let connections: Vec<_> = connections.collect();
        let mut network = Network::with_timers(&wiring.params, seed, connections.len());
        network.set_cuts(scenario.cuts());
        let links = topology.links.len();
        let mut engine = Self { wiring, links, network, connections };
        (0..engine.connections.len()).for_each(|index| engine.set_timer(index));
        engine
    }

    fn record(&mut self, outputs: &mut Option<&mut Outputs>, unmet: Vec<Unmet>) {
        if let Some(outputs) = outputs {
            let links = &self.wiring.params.ports[..self.links];
            outputs.sample(self.network.time(), &mut self.network, links, unmet);
        }
    }

    fn run_until(&mut self, end: Time, mut after_each: impl FnMut()) {
        while let Some(due) = self.network.poll(end) {
            match due {
                Due::Timer(index) => self.run_sender(index),
                Due::Output(output) => self.deliver(output),
            }
            after_each();
        }
    }

    fn run_sender(&mut self, index: usize) {
        let (now, port) = (self.network.time(), self.links + 2 * index);
        if let Some(ack) = self.connections[index].poll_answer(now, self.network.pool()) {
            self.hand_to(port + 1, ack);
        }
        while let Some(packet) = self.connections[index].poll_send(now, self.network.pool()) {
            self.hand_to(port, packet);
        }
        self.set_timer(index);
    }

    fn deliver(&mut self, output: Output) {
        let (now, port) = (self.network.time(), output.port);
        let packet = self.network.take_output(output);
        let index = (port - self.links) / 2;
        let connection = &mut self.connections[index];
        let answer = if (port - self.links).is_multiple_of(2) {
            connection.handle_reply(now, &packet);
            None
        } else {
            connection.receive(now, &packet, self.network.pool())
        };
        self.network.pool().give(packet);
        match answer {
            Some(ack) => self.hand_to(port, ack),
            None => self.set_timer(index),
        }
    }

    fn hand_to(&mut self, port: PortId, packet: Buffer) {
        self.network.handle_packet(self.network.time(), port, packet, Offload::default());
        self.network.handle_input_drained(port);
    }

    fn set_timer(&mut self, index: usize) {
        self.network.set_timer(index, self.connections[index].deadline(self.network.time()));
    }

    fn change(&mut self, Effect { links, cuts }: &Effect) {
        self.network.set_cuts(cuts.clone());
        for (link, params) in links {
            self.wiring.change_link(*link, params);
            self.network.change_port(self.network.time(), *link, &self.wiring.params);
        }
    }

    fn show_to(&mut self, coverage: &mut Coverage) {
        let links = self.link_stats();
        coverage.observe(self.wiring.params.ports.iter().zip(&links));
        coverage.observe_pairs(&self.network.pair_stats());
    }

    fn link_stats(&mut self) -> Vec<PortStats> {
        let now = self.network.time();
        (0..self.links).map(|link| self.network.port_stats(now, link)).collect()
    }

    fn read(&mut self) -> Reading {
        let at = self.network.time();
        Reading {
            at,
            links: self.link_stats(),
            flows: self.connections.iter_mut().map(|connection| connection.totals(at)).collect(),
        }
    }

    fn take_rtts(&mut self) -> Vec<Histogram> {
        self.connections.iter_mut().map(|connection| connection.take_rtts()).collect()
    }

    fn packet_hops(&mut self) -> u64 {
        let (now, ports) = (self.network.time(), self.wiring.params.ports.len());
        (0..ports).map(|port| self.network.port_stats(now, port).counters.tx_packets).sum()
    }
}
