//! The first stage in a port: what is done to a packet for what it is, however long the queue.

pub mod filter;
pub mod keys;
mod limit;
pub mod nat;
mod pick;
mod policer;

use std::ops::Range;
use std::sync::Arc;

pub use filter::{Filter, PacketFields};
pub use limit::Ending;
use limit::{Limit, Outcome};
use pick::{Pick, Picker};
use policer::Policer;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde::{Deserialize, Serialize};

use crate::net::units::{Span, Time};
use crate::net::wire::tcp::{Header, Serial};
use crate::net::wire::{DropReason, Ecn, Flow, Packet, Segment};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Params {
    /// What takes the line, with its replies. The rest goes by it.
    pub only: Option<Filter>,
    pub rules: Vec<RuleParams>,
}

impl Params {
    pub fn longest_delay(&self) -> Span {
        self.rules.iter().map(|rule| rule.delay).max().unwrap_or_default()
    }

    /// Whether a rule limits the bytes of connections.
    pub fn has_limit(&self) -> bool {
        self.rules.iter().any(|rule| rule.limit.is_some())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct RuleParams {
    /// As they were written.
    keys: Arc<str>,
    filter: Filter,
    holds: Range<Time>,
    drop: Option<Pick>,
    police: Option<policer::Params>,
    ecn: Option<Ecn>,
    dscp: Option<u8>,
    corrupt: Option<Pick>,
    most_in_a_row: u32,
    delay: Span,
    limit: Option<limit::Params>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RuleStats {
    #[serde(rename = "match")]
    pub filter: String,
    pub matched: u64,
    pub dropped: u64,
    /// Whether this is the last row, which sums the rules that have been removed.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub removed: bool,
    #[serde(skip)]
    pub usage: Option<RuleUse>,
}

/// How far a rule has come since it last changed.
#[derive(Clone, Debug, PartialEq)]
pub struct RuleUse {
    pub keys: Arc<str>,
    pub matched: u64,
    /// What it must have matched, to have reached every range of numbers that it picks.
    pub needed: u64,
    /// Whether it has a limit that no connection has come to.
    pub awaits_limit: bool,
}

/// What all the rules that match a segment come to.
pub struct Verdict {
    pub drop: Option<DropReason>,
    pub traffic_class: u8,
    /// With a number that picks the bit.
    pub corrupt: Option<u32>,
    pub delay: Span,
    /// The sequence number before which it is to end.
    pub cut_at: Option<Serial>,
}

#[derive(Default)]
pub struct Rules {
    /// Whether replies must be shown to [`Self::ending_for`].
    pub ends_connections: bool,
    only: Option<Filter>,
    rules: Vec<Rule>,
    removed: Counts,
    /// The last segment's facts and the rules that they match, since the next is often the same.
    last_facts: Option<PacketFields>,
    matching: Vec<usize>,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    matched: u64,
    dropped: u64,
}

struct Rule {
    params: RuleParams,
    counts: Counts,
    /// The number of the latest packet, counted from when the rule last changed.
    number: u64,
    drops: Picker,
    corruptions: Picker,
    policer: Policer,
    limit: Option<Limit>,
    random: Pcg64Mcg,
}

impl Rules {
    /// A rule that has not changed goes on as it was, wherever it now stands. One that has takes
    /// over the counts of an old one with its filter, so that all the counts add up to the port's.
    pub fn reconfigured_from(mut old: Self, params: &Params, seed: u64) -> Self {
        let mut take_old = |is_it: &dyn Fn(&RuleParams) -> bool| {
            Some(old.rules.remove(old.rules.iter().position(|old| is_it(&old.params))?))
        };
        let unchanged = Vec::from_iter(params.rules.iter().map(|new| take_old(&|old| old == new)));
        let mut seeds = Pcg64Mcg::seed_from_u64(seed.rotate_left(17));
        let rules = params.rules.iter().zip(unchanged).map(|(new, unchanged)| {
            let seed = seeds.random();
            unchanged.unwrap_or_else(|| {
                let changed = take_old(&|old| old.filter == new.filter);
                Rule::new(new, changed.map(|old| old.counts).unwrap_or_default(), seed)
            })
        });
        let rules = rules.collect();
        for Rule { counts, .. } in &old.rules {
            old.removed.matched += counts.matched;
            old.removed.dropped += counts.dropped;
        }
        let (only, ends_connections) = (params.only.clone(), params.has_limit());
        Self { ends_connections, only, rules, removed: old.removed, ..Self::default() }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// Whether a packet, going either way, is to be spared the rules, the queue and the line.
    #[inline]
    pub fn bypasses(&self, packet: &Packet) -> bool {
        self.only.as_ref().is_some_and(|only| !only.takes(packet))
    }

    /// `run_time` is the segment's arrival, counted as `from` and `until` are.
    pub fn judge(&mut self, run_time: Time, segment: &Segment) -> Verdict {
        let traffic_class = segment.headers().traffic_class;
        let mut verdict =
            Verdict { drop: None, traffic_class, corrupt: None, delay: Span::ZERO, cut_at: None };
        self.find(PacketFields::of(&segment.packet, segment.len));
        for &place in &self.matching {
            if self.rules[place].params.holds.contains(&run_time) {
                self.rules[place].act(segment, &mut verdict);
            }
        }
        verdict
    }

    /// What [`Self::judge`] will add to the way of a packet's first segment.
    pub fn delay_of(&mut self, run_time: Time, packet: &Packet) -> Span {
        if self.is_empty() {
            return Span::ZERO;
        }
        self.find(PacketFields::of(packet, packet.segment_len(0)));
        let matching = self.matching.iter().map(|&place| &self.rules[place].params);
        matching
            .filter(|rule| rule.holds.contains(&run_time))
            .fold(Span::ZERO, |sum, rule| sum + rule.delay)
    }

    /// How a reply's connection is to end, if its receiver now has all that a rule allows it.
    pub fn ending_for(
        &mut self,
        run_time: Time,
        reply: Flow,
        header: &Header,
    ) -> Option<(Ending, Serial)> {
        let mut holding =
            self.rules.iter_mut().filter(|rule| rule.params.holds.contains(&run_time));
        holding.find_map(|rule| rule.limit.as_mut()?.ending_for(reply, header))
    }

    pub fn stats(&self) -> Vec<RuleStats> {
        let row =
            |Counts { matched, dropped }| RuleStats { matched, dropped, ..Default::default() };
        let rows = self.rules.iter().map(|rule| RuleStats {
            filter: rule.params.filter.text().into(),
            usage: Some(rule.usage()),
            ..row(rule.counts)
        });
        let removed = RuleStats { removed: true, ..row(self.removed) };
        rows.chain((removed.dropped > 0).then_some(removed)).collect()
    }

    fn find(&mut self, facts: PacketFields) {
        if self.last_facts.replace(facts) != Some(facts) {
            self.matching.clear();
            let matches = |place: &usize| self.rules[*place].params.filter.matches(&facts);
            self.matching.extend((0..self.rules.len()).filter(matches));
        }
    }
}

impl Rule {
    fn new(params: &RuleParams, counts: Counts, seed: u64) -> Self {
        Self {
            params: params.clone(),
            counts,
            number: 0,
            drops: Picker::default(),
            corruptions: Picker::default(),
            policer: Policer::default(),
            limit: params.limit.as_ref().map(Limit::new),
            random: Pcg64Mcg::seed_from_u64(seed),
        }
    }

    fn usage(&self) -> RuleUse {
        let picks = self.params.drop.iter().chain(&self.params.corrupt);
        let needed = picks.map(Pick::last_start).max().unwrap_or(1);
        let awaits_limit = self.limit.as_ref().is_some_and(|limit| !limit.was_reached);
        RuleUse { keys: self.params.keys.clone(), matched: self.number, needed, awaits_limit }
    }

    /// It counts a segment that an earlier rule has dropped, so that its own numbering holds.
    fn act(&mut self, segment: &Segment, verdict: &mut Verdict) {
        let params = &self.params;
        self.counts.matched += 1;
        self.number += 1;
        let mut picks = |picker: &mut Picker, pick: &Option<Pick>| {
            pick.as_ref().is_some_and(|pick| {
                picker.picks(pick, self.number, params.most_in_a_row, &mut self.random)
            })
        };
        let (drops, corrupts) =
            (picks(&mut self.drops, &params.drop), picks(&mut self.corruptions, &params.corrupt));
        if verdict.drop.is_some() {
            return;
        }
        if drops {
            verdict.drop = Some(DropReason::Rule);
        } else if params.police.is_some_and(|police| !self.policer.admits(segment, police)) {
            verdict.drop = Some(DropReason::Policed);
        }
        match self.limit.as_mut().map(|limit| limit.judge(segment, &mut self.random)) {
            Some(Outcome::CutAt(end)) if verdict.cut_at.is_none_or(|cut| cut.is_after(end)) => {
                verdict.cut_at = Some(end)
            }
            Some(Outcome::Past) => verdict.drop = verdict.drop.or(Some(DropReason::PastLimit)),
            _ => {}
        }
        self.counts.dropped += u64::from(verdict.drop.is_some());
        let class = verdict.traffic_class;
        verdict.traffic_class =
            params.dscp.unwrap_or(class >> 2) << 2 | params.ecn.unwrap_or(Ecn::of(class)) as u8;
        verdict.corrupt = verdict.corrupt.or(corrupts.then(|| self.random.random()));
        verdict.delay += params.delay;
    }
}
