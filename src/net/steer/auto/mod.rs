//! `rate = "auto"`: holding a bottleneck that is elsewhere. `docs/algorithms.md` gives the reasoning.
//!
//! This file meets the packets, and counts a `round` of them. Each flow's `timing` goes into the
//! common `delay`, and that into what is known of the `far_line`. `floor` and `cross_traffic` ask
//! whether the delay is a queue of ours. If it is, `control` has `limits` hold it.

mod control;
mod cross_traffic;
mod delay;
mod far_line;
mod floor;
mod hosts;
mod limits;
mod openings;
mod params;
mod round;
mod stats;
mod timing;
mod translations;
mod usage;

use control::Control;
use delay::CommonDelay;
use hosts::Hosts;
use openings::Openings;
pub use params::Params;
use params::ShareBy;
use round::Round;
pub use stats::{AutoStats, State};
pub use translations::{Translation, Translations};
pub use usage::Usage;

use super::rtt::Sample;
use super::window::LEAST_SEGMENTS;
use crate::net::units::{Rate, Span, Time};
use crate::net::wire::{Flow, Packet, Segment, Steered};

/// A round is a base RTT, unless that is shorter than this, or than so many packets.
const SHORTEST_ROUND: Span = Span::millis(10);
const LEAST_PACKETS: f64 = 10.0;
const LONG_ENOUGH: Span = Span::millis(100);
/// With no sample for this long, it lets go.
const LONGEST_ROUND: Span = Span::secs(3);
/// A flow with no handshake that is timed this soon was there before the port.
const START_LASTS: Span = Span::millis(500);
const IDLE_AFTER: Span = Span::secs(1);
/// Of IPv4 and TCP with timestamps, which is under the least MTU.
const HEADERS_LEN: f64 = 52.0;

pub struct Auto {
    params: Params,
    pub steers: bool,
    mtu: f64,
    delay: CommonDelay,
    hosts: Hosts,
    openings: Openings,
    control: Control,
    round: Round,
    round_start: Time,
    pub round_number: u32,
    first_timed: Option<Time>,
    last_sent: Option<Time>,
    has_new_rate: bool,
}

impl Auto {
    pub fn reconfigured_from(
        old: Option<Self>,
        params: Params,
        steers: bool,
        mtu: u32,
        seed: u64,
    ) -> Self {
        let (mtu, has_new_rate) = (f64::from(mtu), true);
        match old {
            Some(old) => Self { params, steers, mtu, has_new_rate, ..old },
            None => Self {
                params,
                steers,
                mtu,
                delay: CommonDelay::new(seed),
                hosts: Hosts::default(),
                openings: Openings::default(),
                control: Control::default(),
                round: Round::default(),
                round_start: Time::ZERO,
                round_number: 0,
                first_timed: None,
                last_sent: None,
                has_new_rate,
            },
        }
    }

    pub fn lowers_windows(&self) -> bool {
        self.steers && !self.params.observes
    }

    /// The rate for the port's own line, once after each change. With none, it is unshaped.
    pub fn take_new_rate(&mut self) -> Option<Option<Rate>> {
        std::mem::take(&mut self.has_new_rate).then(|| {
            let held = self.control.line().map(|bytes| Rate::bits_per_second((bytes * 8.0) as u64));
            held.into_iter().chain(self.params.max_rate).min().filter(|_| !self.params.observes)
        })
    }

    /// The rate that it has found, or its upper bound if that is lower.
    pub fn usable_rate(&self, now: Time) -> Option<Rate> {
        let found = self.stats(now).rate_bps.map(Rate::bits_per_second);
        found.into_iter().chain(self.params.max_rate).min()
    }

    /// Counts a new connection, and gives the window for its SYN.
    pub fn note_syn(&mut self, now: Time, rtt: Span) -> f64 {
        self.openings.note(now);
        self.control.window(rtt.as_secs_f64(), 0.0).min(self.first_flight(now))
    }

    pub fn note_rtt(&mut self, now: Time, flow: Flow, sample: Sample, usage: &mut Usage) {
        let is_starting = now - *self.first_timed.get_or_insert(now) < START_LASTS;
        self.round.has_older_flow |= is_starting && sample.lacks_handshake;
        // The sample misses a flight that was sent all at once, and the mean lags behind a fall.
        let mean = if self.control.is_queue_long() { 0.0 } else { 0.9 * usage.rate(now) };
        let rate = self.with_headers(sample.rate).max(mean);
        self.round.rates += rate;
        self.round.squared_rates += rate * rate * usage.membership.divisor;
        self.delay.add(now, flow, sample.rtt.as_secs_f64(), sample.way_back, &mut usage.timing);
    }

    /// Of this round, for when they have timed a stop of the port's own.
    pub fn forget_samples(&mut self) {
        self.delay.forget_samples();
    }

    /// Counts a packet that is to leave by the port, and gives its [`Steered::cost`].
    pub fn note_arrival(
        &mut self,
        now: Time,
        packet: &Packet,
        is_held: bool,
        usage: &mut Usage,
        nat: Option<&mut Translations>,
    ) -> u16 {
        let (flow, len, membership) =
            (packet.headers().flow, packet.line_bytes(), &mut usage.membership);
        self.round.arrived += len as f64;
        self.round.arrived_loose += if is_held { 0.0 } else { len as f64 };
        let behind_nat = || nat?.host_of(&flow);
        match self.params.share_by {
            ShareBy::Flow => membership.divisor = 1.0,
            ShareBy::Source => self.hosts.note(now, membership, len, flow.src, behind_nat),
            ShareBy::Destination => self.hosts.note(now, membership, len, flow.dst, behind_nat),
        }
        // A turn is two packets, since a receiver delays the ACK of a lone one.
        (membership.divisor * f64::from(Steered::PLAIN_COST) / LEAST_SEGMENTS).max(2.0) as u16
    }

    pub fn note_sent(&mut self, now: Time, waited: Span, segment: &Segment) {
        if self.last_sent.replace(now).is_none() {
            self.round_start = now;
        } else if self.is_round_over(now) {
            let seconds = (now - std::mem::replace(&mut self.round_start, now)).as_secs_f64();
            let mut round = std::mem::take(&mut self.round);
            (round.seconds, round.mtu) = (seconds, self.mtu);
            self.control.end_round(now, &round, self.delay.end_round(now), self.params.observes);
            (self.round_number, self.has_new_rate) = (self.round_number.wrapping_add(1), true);
        }
        self.round.note_sent(segment, waited);
    }

    /// The IP bytes that a flow may have on its way. It has been `given` so many.
    pub fn note_ack(&mut self, now: Time, acked: u32, given: u32, usage: &mut Usage) -> f64 {
        let acked = self.with_headers(acked.into());
        usage.note_acked(now, acked);
        let window = usage.timing.map_or(f64::INFINITY, |timing| {
            self.control.window(timing.base(), timing.rtt) / usage.membership.divisor
        });
        self.round.acked += acked;
        if f64::from(given) > 1.5 * window + 2.0 * LEAST_SEGMENTS * self.mtu {
            self.round.acked_in_excess += acked;
        }
        usage.window_toward(window, acked, self.first_flight(now))
    }

    pub fn stats(&self, now: Time) -> AutoStats {
        let stats = self.control.stats();
        match self.last_sent.is_none_or(|last| now - last > IDLE_AFTER) {
            true => AutoStats { far_delay_us: None, state: State::Idle, ..stats },
            false => stats,
        }
    }

    fn first_flight(&self, now: Time) -> f64 {
        self.openings.first_flight(now, self.control.found(), self.mtu)
    }

    fn with_headers(&self, payload: f64) -> f64 {
        payload * self.mtu / (self.mtu - HEADERS_LEN)
    }

    fn is_round_over(&self, now: Time) -> bool {
        let elapsed = now - self.round_start;
        elapsed >= SHORTEST_ROUND.max(Span::from_secs_f64(self.delay.base))
            && (self.round.sent >= LEAST_PACKETS * self.mtu || elapsed >= LONG_ENOUGH)
            && (self.delay.has_samples() || elapsed >= LONGEST_ROUND)
    }
}
