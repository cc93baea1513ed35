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

pub const HELP: &str = "Follows the gateways' rate advice";

pub fn read(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    // In packets a second, under any advice.
    let floor = keys.or("floor", 1.0, value::number(0.01..=1e9))?;
    let build = move |flow, seed| {
        let mut table = AdviceTable::new(seed, 16);
        table.floor = floor;
        Bpbl { flow, pacer: Pacer::new(per_second), table, shortest_rtt: None }
    };
    Ok(Algorithm { heeds_advice: true, ..Algorithm::new(build) })
}

struct Bpbl {
    flow: Flow,
    pacer: Pacer,
    table: AdviceTable,
    shortest_rtt: Option<Span>,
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
