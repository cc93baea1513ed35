//! Who is sending how fast, and what they should be told (Zhang, §5).

pub mod advice;
mod filter;
mod hash;
pub mod keys;
mod policer;
mod rows;
mod shares;
mod table;

use std::ops::Range;

pub use advice::Advice;
use advice::{Adviser, Load, Record};
pub use filter::Filter;
pub use hash::FlowHasher;
pub use policer::Standing;
pub use rows::{FlowKey, FlowRows, RowId};
pub use table::{Cursor, Meter, Params as MeterParams, StreamTable};

use crate::net::units::{Rate, Time};
use crate::net::wire::bpbl::Limit;
use crate::net::wire::{Flow, Pool, Quote, Segment, icmp};

#[derive(Clone, Debug, PartialEq)]
pub struct Params {
    /// Whether a stream is a 5-tuple, rather than a pair of hosts.
    pub by_flow: bool,
    pub meter: MeterParams,
    pub advice: Option<advice::Params>,
    /// Whether the port holds its streams to the advice of gateways beyond it.
    pub obeys: bool,
}

/// One row of the table, for the statistics.
pub struct Row {
    pub flow: Flow,
    pub bytes_per_second: f64,
    pub limit: Option<Limit>,
    pub is_penalised: bool,
}

/// The streams of one output port.
pub struct Streams {
    by_flow: bool,
    table: StreamTable<Record>,
    adviser: Option<Adviser>,
    due: Vec<Advice>,
}

impl Streams {
    pub fn new(params: &Params, rate: Option<Rate>, seed: u64) -> Self {
        Self {
            by_flow: params.by_flow,
            table: StreamTable::new(params.meter, seed),
            adviser: (params.advice.clone()).map(|advice| Adviser::new(advice, rate, params.meter)),
            due: Vec::new(),
        }
    }

    pub fn reconfigure(&mut self, params: &Params, rate: Option<Rate>, seed: u64) {
        let old = std::mem::replace(self, Self::new(params, rate, seed));
        if old.by_flow == self.by_flow {
            self.table = old.table;
            self.table.reconfigure(params.meter);
            if let (Some(new), Some(old)) = (&mut self.adviser, old.adviser) {
                new.succeed(old);
            }
        }
    }

    pub fn by_flow(&self) -> bool {
        self.by_flow
    }

    /// Does the periodic work that is due, with `backlog` packets waiting.
    pub fn advance(&mut self, now: Time, backlog: usize) {
        let switched = self.table.switch_if_due(now, |record| record.has_limit(now));
        if let Some(adviser) = &mut self.adviser {
            adviser.review_if_due(now, backlog);
            if switched {
                adviser.reassess(now, &mut self.table, &mut self.due);
            }
        }
    }

    /// Only standing advice needs a timer. Everything else waits for a packet or a query.
    pub fn deadline(&self) -> Time {
        self.adviser.as_ref().map_or(Time::NEVER, Adviser::deadline)
    }

    /// Looks a packet's stream up, once for all its segments.
    pub fn find(&self, flow: Flow) -> Cursor {
        self.table.find(if self.by_flow { flow } else { flow.host_pair() })
    }

    /// Counts an arriving segment, and advises its source if that is due.
    pub fn observe(
        &mut self,
        cursor: &mut Cursor,
        segment: &Segment,
        load: Load,
        pool: &mut Pool,
    ) -> Standing {
        let now = segment.arrived;
        let was_known = cursor.is_known();
        let stream = self.table.count(cursor, now, segment.len);
        let Some(adviser) = &mut self.adviser else {
            return Standing::Within;
        };
        adviser.note_arrival(segment.len, load);
        let Some((meter, record)) = stream else {
            return Standing::Within;
        };
        if !was_known {
            adviser.note_new_stream();
        }
        let standing = adviser.police(now, record, segment.len);
        if icmp::may_report(&segment.packet) && adviser.is_due(now, meter, record, standing) {
            self.due.extend(adviser.advise(now, meter, record, || segment.quote(pool)));
        }
        standing
    }

    /// Answers a host that asked for fresh advice about the quoted stream.
    pub fn answer(&mut self, now: Time, quote: Quote) {
        let cursor = self.find(quote.flow);
        if let Some(adviser) = &mut self.adviser {
            self.due.extend(adviser.answer(now, self.table.get_mut(&cursor), quote));
        }
    }

    pub fn pop_advice(&mut self) -> Option<Advice> {
        self.due.pop()
    }

    /// How often a stream passed the filter and found the table full.
    pub fn overflows(&self) -> u64 {
        self.table.overflows()
    }

    pub fn count(&self) -> usize {
        self.table.len()
    }

    pub fn rows(&self, now: Time, places: Range<usize>) -> impl Iterator<Item = Row> {
        self.table.rates_at(now, places).map(move |(flow, bytes_per_second, record)| Row {
            flow,
            bytes_per_second,
            limit: record.limit(now),
            is_penalised: self
                .adviser
                .as_ref()
                .is_some_and(|adviser| adviser.is_penalised(now, record)),
        })
    }
}
