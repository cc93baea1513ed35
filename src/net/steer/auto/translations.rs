//! Which host a flow belongs to, where a NAT outside the port has hidden that.

use std::net::IpAddr;

use crossbeam_channel::Receiver;

use crate::net::streams::FlowRows;
use crate::net::wire::Flow;

/// A flow asks as it starts, so the oldest can go.
const MOST_KEPT: usize = 16_384;

/// A flow as it leaves by the port, and its host.
pub type Translation = (Flow, IpAddr);

pub struct Translations {
    news: Receiver<Translation>,
    hosts: FlowRows<IpAddr, 1>,
}

impl Translations {
    pub fn new(news: Receiver<Translation>, seed: u64) -> Self {
        Self { news, hosts: FlowRows::new(seed) }
    }

    pub(super) fn host_of(&mut self, flow: &Flow) -> Option<IpAddr> {
        for (flow, host) in self.news.try_iter().take(self.news.len()) {
            let key = self.hosts.key(&flow);
            match self.hosts.find(key).and_then(|row| self.hosts.get_mut(row)) {
                Some(known) => *known = host,
                None => drop(self.hosts.insert(key, host, MOST_KEPT, |_| true)),
            }
        }
        self.hosts.get(self.hosts.find(self.hosts.key(flow))?).copied()
    }
}
