//! How much less than others a flow gets, because its host has more of them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::net::units::{Span, Time};

const PERIOD: Span = Span::millis(250);
const MOST_HOSTS: usize = 4096;
/// It bounds the rounds of the scheduler that one packet can cost.
const MOST_DIVISOR: f64 = 64.0;

#[derive(Default)]
pub struct Hosts {
    period: u64,
    /// What their flows have reported in that period, and in the one before.
    loads: [BTreeMap<IpAddr, Load>; 2],
    /// Of the host that an average byte belongs to.
    usual_flows: f64,
}

/// Summed over a host's flows.
#[derive(Default)]
struct Load {
    bytes: f64,
    squared_bytes: f64,
}

/// One flow's part in that.
pub struct Membership {
    period: u64,
    bytes: f64,
    behind_nat: Option<IpAddr>,
    /// Of the share that a flow of a usual host has. It is 1 where there is only one host.
    pub divisor: f64,
}

impl Default for Membership {
    fn default() -> Self {
        Self { period: 0, bytes: 0.0, behind_nat: None, divisor: 1.0 }
    }
}

impl Load {
    /// Equal flows count as one each, and sparse ones beside them as nearly none.
    fn flows(&self) -> f64 {
        self.bytes * self.bytes / self.squared_bytes
    }
}

impl Hosts {
    /// Once in a period, a flow reports what it carried in the last. Its host is the one
    /// `behind_nat`, or else the `address` in its packets.
    pub fn note(
        &mut self,
        now: Time,
        flow: &mut Membership,
        len: usize,
        address: IpAddr,
        behind_nat: impl FnOnce() -> Option<IpAddr>,
    ) {
        self.advance(now);
        if std::mem::replace(&mut flow.period, self.period) != self.period {
            flow.behind_nat = flow.behind_nat.or_else(behind_nat);
            let (host, bytes) =
                (flow.behind_nat.unwrap_or(address), std::mem::take(&mut flow.bytes));
            let [current, last] = &mut self.loads;
            if bytes > 0.0 && (current.len() < MOST_HOSTS || current.contains_key(&host)) {
                let load = current.entry(host).or_default();
                (load.bytes, load.squared_bytes) =
                    (load.bytes + bytes, load.squared_bytes + bytes * bytes);
            }
            let divisor = last.get(&host).map_or(1.0, |load| load.flows() / self.usual_flows);
            flow.divisor = divisor.clamp(1.0 / MOST_DIVISOR, MOST_DIVISOR);
        }
        flow.bytes += len as f64;
    }

    fn advance(&mut self, now: Time) {
        let period = 1 + now.since_start().as_nanos() / PERIOD.as_nanos();
        for _ in 0..period.saturating_sub(self.period).min(2) {
            self.loads.swap(0, 1);
            self.loads[0].clear();
            let sum = |term: fn(&Load) -> f64| self.loads[1].values().map(term).sum::<f64>();
            self.usual_flows = sum(|load| load.bytes * load.flows()) / sum(|load| load.bytes);
        }
        self.period = self.period.max(period);
    }
}
