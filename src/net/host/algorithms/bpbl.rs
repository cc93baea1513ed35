//! Send as fast as the application wants, or as the gateways advise if that is less (Zhang, §5.2).

use std::net::IpAddr;

use super::Algorithm;
use crate::net::host::pacer::Pacer;
use crate::net::host::table::AdviceTable;
use crate::net::host::{Ack, Controller};
use crate::net::keys::{Read, Section, value};
use crate::net::units::{Span, Time};
use crate::net::wire::bpbl::Message;
use crate::net::wire::{Flow, Quote};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub per_second: f64,
    /// Packets a second, under any advice.
    pub floor: f64,
}

pub const HELP: &str = "Follows the gateways' rate advice";

pub fn read(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    let params = Params { per_second, floor: keys.or("floor", 1.0, value::number(0.01..=1e9))? };
    Ok(Algorithm {
        heeds_advice: true,
        ..Algorithm::new(move |flow, seed| Bpbl::new(params, flow, seed))
    })
}

pub struct Bpbl {
    flow: Flow,
    pacer: Pacer,
    table: AdviceTable,
    shortest_rtt: Option<Span>,
}

impl Bpbl {
    pub fn new(params: Params, flow: Flow, seed: u64) -> Self {
        let mut table = AdviceTable::new(seed, 16);
        table.floor = params.floor;
        Self { flow, pacer: Pacer::new(params.per_second), table, shortest_rtt: None }
    }
}

impl Controller for Bpbl {
    fn next_send(&self) -> Time {
        self.pacer.next_send().max(self.table.next_send(self.flow))
    }

    fn on_send(&mut self, now: Time) {
        self.pacer.on_send(now);
        self.table.record_sent(now, self.flow);
    }

    fn on_ack(&mut self, ack: &Ack) {
        if self.shortest_rtt.is_none_or(|shortest| ack.rtt() < shortest) {
            self.shortest_rtt = Some(ack.rtt());
            self.table.rtt = ack.rtt();
        }
    }

    fn on_advice(&mut self, now: Time, gateway: IpAddr, message: &Message) -> bool {
        self.table.handle_advice(now, gateway, message)
    }

    fn poll_request(&mut self, now: Time) -> Option<(IpAddr, Quote)> {
        self.table.poll_request(now)
    }
}
