//! When to advise whom, and of what rate (Zhang, §5.1.1 and §5.1.2).
//!
//! The port has one share for all its streams. A stream is told when a packet of it arrives and
//! its record differs, so advice always quotes live traffic and never outnumbers it.

use super::policer::{self, Policer, Standing};
use super::shares::Demands;
use super::{Meter, MeterParams, StreamTable};
use crate::net::units::{Rate, RateLimiter, Span, Time};
use crate::net::wire::Quote;
use crate::net::wire::bpbl::{self, Body, Limit};

/// The queue must stay below a threshold for this long to have come down through it.
const REVIEW_PERIOD: Span = Span::millis(100);
/// At the highest threshold, this much of the capacity is withheld so that the queue drains.
const DEEPEST_CUT: f64 = 0.5;
/// A smaller change of rate is not worth a message.
const NOTABLE_CHANGE: f64 = 0.03;
/// A stream that uses this much of its advice would use more.
const GREEDY_USE: f64 = 0.8;
/// A source that goes on exceeding its advice may have lost it, and is told again this often.
const REPEAT_PERIOD: Span = Span::millis(250);
/// Under input backlog, streams share this much of what the router managed to forward.
const CPU_HEADROOM: f64 = 0.85;
/// That figure is a guess, so it grows by this factor with each review that finds no backlog.
const CPU_RECOVERY: f64 = 1.01;
/// Messages may take this share of the line's rate, reckoned at their longest.
const MESSAGE_SHARE: f64 = 0.01;

const MESSAGE_BURST: u32 = 64;

#[derive(Clone, Debug, PartialEq)]
pub struct Params {
    /// Queue lengths, rising.
    pub thresholds: Vec<usize>,
    /// Packets read from a device without a pause that show a CPU bottleneck.
    pub input_threshold: u32,
    /// The share of the line kept for traffic that the filter does not pass.
    pub reserve: f64,
    pub burst_period: Span,
    pub lifetime: Span,
    pub grace: Span,
}

/// What an arriving packet found.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub output_backlog: usize,
    pub input_backlog: u32,
}

/// What a stream was last told, and how it has behaved since.
#[derive(Clone, Debug, Default)]
pub struct Record {
    told: Option<LastAdvice>,
    /// Apart from `told`, since a stream of ICMP errors or of later fragments may not be told.
    policer: Policer,
    /// No advice is sent to the stream before the one, and no answer before the other.
    quiet_until: Time,
    unanswered_until: Time,
}

#[derive(Clone, Debug)]
struct LastAdvice {
    limit: Limit,
    at: Time,
    expires: Time,
    first_at: Time,
    /// How many upward crossings the port had seen.
    crossings: u64,
    /// The lowest share in force during this counter period.
    lowest_share: f64,
    used_share_before: bool,
    quote: Quote,
}

impl Record {
    pub fn limit(&self, now: Time) -> Option<Limit> {
        self.told.as_ref().filter(|told| now < told.expires).map(|told| told.limit)
    }

    pub fn has_limit(&self, now: Time) -> bool {
        self.limit(now).is_some()
    }
}

/// Rates here are in bytes per second.
pub struct Adviser {
    params: Params,
    policy: policer::Params,
    erase_period: Span,
    line_capacity: f64,
    cpu_capacity: f64,
    /// How many thresholds the queue has passed.
    level: usize,
    crossings: u64,
    is_limiting: bool,
    review: Review,
    demands: Demands,
    /// What streams are held to.
    fair_share: f64,
    /// What streams are told, which is less while a queue drains.
    advised_share: f64,
    messages: RateLimiter,
    /// Apart from the other messages, so that requests cannot use those up.
    answers: RateLimiter,
}

/// What has been seen since the last review.
#[derive(Default)]
struct Review {
    began: Time,
    highest_level: usize,
    bytes: u64,
    /// Arrivals that were part of an input backlog.
    backlogged: u64,
}

impl Adviser {
    pub fn new(params: Params, rate: Option<Rate>, meter: MeterParams) -> Self {
        let line_capacity = rate.map_or(f64::INFINITY, Rate::bytes_per_second);
        let per_second =
            (line_capacity * MESSAGE_SHARE / bpbl::LONGEST_PACKET as f64).clamp(4.0, 10_000.0);
        Self {
            policy: policer::Params {
                burst_period: params.burst_period,
                grace: params.grace,
                probation: meter.erase_period,
            },
            params,
            erase_period: meter.erase_period,
            line_capacity,
            cpu_capacity: f64::INFINITY,
            level: 0,
            crossings: 0,
            is_limiting: false,
            review: Review::default(),
            demands: Demands::default(),
            fair_share: f64::INFINITY,
            advised_share: f64::INFINITY,
            messages: RateLimiter::per_second(per_second as u32, MESSAGE_BURST),
            answers: RateLimiter::per_second(per_second as u32 / 4, MESSAGE_BURST),
        }
    }

    /// Goes on from where `old` was, so that a change of rate lifts nobody's limit.
    pub fn succeed(&mut self, old: Self) {
        self.level = old.level.min(self.params.thresholds.len());
        (self.crossings, self.is_limiting, self.cpu_capacity) =
            (old.crossings, old.is_limiting, old.cpu_capacity);
        (self.review, self.demands) = (old.review, old.demands);
        self.is_limiting &= self.line_capacity.min(self.cpu_capacity).is_finite();
        self.divide();
    }

    pub fn deadline(&self) -> Time {
        if self.is_limiting { self.review.began + REVIEW_PERIOD } else { Time::NEVER }
    }

    pub fn note_arrival(&mut self, len: u16, load: Load) {
        self.review.bytes += u64::from(len);
        self.review.backlogged += u64::from(load.input_backlog >= self.params.input_threshold);
        let level = self.level_of(load.output_backlog);
        self.review.highest_level = self.review.highest_level.max(level);
        if level > self.level {
            self.level = level;
            self.crossings += 1;
            self.start_limiting();
            self.divide();
        }
    }

    pub fn note_new_stream(&mut self) {
        self.demands.add_greedy();
        self.divide();
    }

    /// Lets the level come down, and looks for a CPU bottleneck.
    pub fn review_if_due(&mut self, now: Time, backlog: usize) {
        let elapsed = now - self.review.began;
        if elapsed < REVIEW_PERIOD {
            return;
        }
        let review =
            std::mem::replace(&mut self.review, Review { began: now, ..Review::default() });
        self.level = self.level.min(review.highest_level.max(self.level_of(backlog)));
        // A port that gets little of the backlog did not cause it. And a review that spans a silence
        // would take that silence for the router's speed.
        if review.backlogged >= self.params.input_threshold.into() && elapsed < REVIEW_PERIOD * 2 {
            self.cpu_capacity = review.bytes as f64 / elapsed.as_secs_f64() * CPU_HEADROOM;
            self.start_limiting();
        } else {
            self.cpu_capacity *= CPU_RECOVERY;
        }
        self.divide();
    }

    /// Measures every stream's demand, just after the table's counters have switched. Lifts all
    /// limits once the queue is down and no stream is held back by its own.
    pub fn reassess(&mut self, now: Time, table: &mut StreamTable<Record>, due: &mut Vec<Advice>) {
        let (period, advised) = (self.erase_period, self.advised_share);
        let demands =
            table.iter_mut().map(|(meter, record)| demand_of(now, meter, record, period, advised));
        self.demands.set(demands);
        if self.is_limiting && self.level == 0 && !self.demands.has_greedy() {
            self.is_limiting = false;
            self.cpu_capacity = f64::INFINITY;
            for (meter, record) in table.iter_mut() {
                if let Some(LastAdvice { quote, .. }) = record.told {
                    due.extend(self.advise(now, meter, record, || quote));
                }
            }
        }
        self.divide();
    }

    pub fn police(&self, now: Time, record: &mut Record, len: u16) -> Standing {
        match self.is_limiting {
            true => record.policer.judge(now, len, self.fair_share, &self.policy),
            false => Standing::Within,
        }
    }

    pub fn is_penalised(&self, now: Time, record: &Record) -> bool {
        self.is_limiting && record.policer.is_penalised(now, &self.policy)
    }

    pub fn is_due(&self, now: Time, meter: &Meter, record: &Record, standing: Standing) -> bool {
        if now < record.quiet_until {
            return false;
        }
        let Some(told) = &record.told else {
            return self.is_limiting;
        };
        let Some(limit) = self.limit_for(meter) else {
            return true;
        };
        let change = limit.packets_per_second() / told.limit.packets_per_second() - 1.0;
        change.abs() > NOTABLE_CHANGE
            || told.crossings != self.crossings
            || told.expires - now < self.params.lifetime / 4
            || (standing != Standing::Within && now - told.at >= REPEAT_PERIOD)
    }

    /// Tells a stream its present limit, or that it has none, unless too much has been sent.
    pub fn advise(
        &mut self,
        now: Time,
        meter: &Meter,
        record: &mut Record,
        quote: impl FnOnce() -> Quote,
    ) -> Option<Advice> {
        if !self.messages.allow(now) {
            return None;
        }
        let (quote, limit) = (quote(), self.limit_for(meter));
        let before = record.told.take();
        record.quiet_until = now + self.params.burst_period;
        record.told = limit.map(|limit| {
            let before = before.as_ref();
            LastAdvice {
                limit,
                at: now,
                expires: now + self.params.lifetime,
                first_at: before.map_or(now, |told| told.first_at),
                crossings: self.crossings,
                lowest_share: self
                    .advised_share
                    .min(before.map_or(f64::INFINITY, |told| told.lowest_share)),
                used_share_before: before.is_some_and(|told| told.used_share_before),

                quote,
            }
        });
        Some(Advice { body: Body::Advice { limit, lifetime: self.params.lifetime }, quote })
    }

    /// Answers a request. A stream that is not in the table has no limit.
    ///
    /// The quote is the asker's and may be stale or false, so an answer does not count as telling.
    pub fn answer(
        &mut self,
        now: Time,
        stream: Option<(&mut Meter, &mut Record)>,
        quote: Quote,
    ) -> Option<Advice> {
        let limit = match stream {
            Some((_, record)) if now < record.unanswered_until => return None,
            Some((meter, record)) => {
                record.unanswered_until = now + self.params.burst_period;
                self.limit_for(meter)
            }
            None => None,
        };
        let body = Body::Advice { limit, lifetime: self.params.lifetime };
        self.answers.allow(now).then_some(Advice { body, quote })
    }

    fn level_of(&self, backlog: usize) -> usize {
        self.params.thresholds.iter().take_while(|&&threshold| backlog >= threshold).count()
    }

    /// The meters are too slow to say who caused a new queue, so shares start out equal.
    fn start_limiting(&mut self) {
        if !std::mem::replace(&mut self.is_limiting, true) {
            self.demands.make_all_greedy();
        }
    }

    fn divide(&mut self) {
        if !self.is_limiting {
            return;
        }
        let capacity = self.line_capacity.min(self.cpu_capacity) * (1.0 - self.params.reserve);
        let steps = self.params.thresholds.len().saturating_sub(1).max(1);
        let cut = DEEPEST_CUT * self.level.saturating_sub(1) as f64 / steps as f64;
        self.fair_share = self.demands.share_of(capacity);
        self.advised_share = self.demands.share_of(capacity * (1.0 - cut));
    }

    /// The burst is a whole number of packets, so the period is stretched to make the rate exact.
    fn limit_for(&self, meter: &Meter) -> Option<Limit> {
        if !self.is_limiting {
            return None;
        }
        let per_second = self.advised_share / meter.mean_packet_len().unwrap_or(1500.0);
        let length = (per_second * self.params.burst_period.as_secs_f64()).round().clamp(1.0, 1e9);
        Some(Limit {
            burst_period: Span::from_secs_f64(length / per_second).max(Span::micros(1)),
            burst_length: length as u32,
        })
    }
}

/// A stream's demand, or `None` if its advice holds it back. Two periods are weighed, so that a
/// source's pause for its excess is not taken for modesty.
fn demand_of(
    now: Time,
    meter: &Meter,
    record: &mut Record,
    period: Span,
    share: f64,
) -> Option<f64> {
    let (bytes, seconds) = (meter.previous.bytes, period.as_secs_f64());
    let Some(told) = &mut record.told else {
        return Some(bytes as f64 / seconds).filter(|&rate| rate < share);
    };
    let lowest_share = std::mem::replace(&mut told.lowest_share, share);
    let used_share =
        now - told.first_at < period || bytes as f64 >= lowest_share * seconds * GREEDY_USE;
    let used_share_before = std::mem::replace(&mut told.used_share_before, used_share);
    let is_greedy = used_share || (used_share_before && bytes > 0);
    (!is_greedy).then_some(bytes as f64 / seconds)
}

/// A message that is due to the source of the quoted packet.
#[derive(Clone, Copy, Debug)]
pub struct Advice {
    pub body: Body,
    pub quote: Quote,
}
