//! The first stage in a port: what is done to a packet for what it is, however long the queue.

use std::net::IpAddr;

use super::PortParams;
use super::port::Notice;
use crate::host::table::AdviceTable;
use crate::units::Time;
use crate::wire::bpbl::Message;
use crate::wire::{DropReason, Segment};

pub struct Rules {
    /// What gateways beyond the port have advised, if it obeys them for its sources.
    obeyed: Option<AdviceTable>,
}

impl Rules {
    pub fn new(params: &PortParams, seed: u64) -> Self {
        let table = || AdviceTable::new(seed, params.streams.meter.table_size);
        Self { obeyed: params.streams.obeys.then(table) }
    }

    pub fn reconfigure(&mut self, params: &PortParams, seed: u64) {
        if params.streams.obeys != self.obeyed.is_some() {
            *self = Self::new(params, seed);
        }
    }

    /// Takes up advice that came in by the port, about a stream that leaves by it.
    pub fn obey(&mut self, now: Time, gateway: IpAddr, advice: &Message) {
        self.obeyed.as_mut().map(|table| table.handle_advice(now, gateway, advice));
    }

    /// Says whether a data segment may go on.
    #[inline]
    pub fn apply(
        &mut self,
        segment: &Segment,
        notices: &mut Vec<Notice>,
    ) -> Result<(), DropReason> {
        let Some(table) = &mut self.obeyed else { return Ok(()) };
        let (now, flow) = (segment.arrived, segment.headers().flow);
        notices.extend(
            table.poll_request(now).map(|(gateway, quote)| Notice::Request(gateway, quote)),
        );
        if table.next_send(flow) > now {
            return Err(DropReason::OverAdvice);
        }
        table.record_sent(now, flow);
        Ok(())
    }
}
