//! A first hop that follows BP-BL advice on behalf of its sources.

use std::net::IpAddr;

use super::PortParams;
use super::notice::Notice;
use crate::net::host::table::{AdviceTable, Allowance};
use crate::net::steer::Steering;
use crate::net::units::{Span, Time};
use crate::net::wire::bpbl::Message;
use crate::net::wire::{Flow, Segment};

/// A host pair that is held by its windows may run this far ahead of its advice. It is longer than
/// the pause that new advice may ask for.
const LONGEST_LEAD: Span = Span::secs(1);

/// What gateways beyond the port have advised.
pub struct Obedience(AdviceTable);

impl Obedience {
    /// `None` if the port does not obey. It keeps what `old` knows.
    pub fn reconfigured_from(old: Option<Self>, params: &PortParams, seed: u64) -> Option<Self> {
        let new = || Self(AdviceTable::new(seed, params.streams.meter.table_size));
        params.streams.obeys.then(|| old.unwrap_or_else(new))
    }

    /// Takes up advice that came in by the port, about a stream that leaves by it.
    pub fn handle_advice(&mut self, now: Time, gateway: IpAddr, advice: &Message) {
        self.0.handle_advice(now, gateway, advice);
    }

    pub fn allowance(&self, now: Time, flow: Flow) -> Option<Allowance> {
        self.0.allowance(now, flow)
    }

    /// Says whether a data segment may go on.
    pub fn admits(
        &mut self,
        segment: &Segment,
        steering: Option<&Steering>,
        notices: &mut Vec<Notice>,
    ) -> bool {
        let (table, now, flow) = (&mut self.0, segment.arrived, segment.headers().flow);
        notices.extend(
            table.poll_request(now).map(|(gateway, quote)| Notice::Request(gateway, quote)),
        );
        let lead = table.next_send(flow) - now;
        let is_held = || steering.is_some_and(|steering| steering.holds_to_advice(now, flow));
        let is_within = lead == Span::ZERO || lead < LONGEST_LEAD && is_held();
        if is_within {
            table.record_sent(now, flow);
        }
        is_within
    }
}
