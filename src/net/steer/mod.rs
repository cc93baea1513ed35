//! Steering TCP by the window in its ACKs, to its share of the port's own line or of one that is
//! elsewhere. `docs/algorithms.md` gives the reasoning.
//!
//! The ACKs for what leaves by a port come in by the same port, so one worker sees both.

mod advised;
pub mod auto;
mod connection;
mod rtt;
mod sampler;
mod share;
mod table;
mod window;

use advised::Senders;
use auto::{Auto, Translations};
use connection::Connection;
pub use connection::Exemption;
use rtt::Direction;
pub use share::LineUse;
use share::Share;
use table::Table;
use window::{LEAST_SEGMENTS, TIMESTAMPS_LEN};

use crate::net::host::table::Allowance;
use crate::net::units::{Rate, Span, Time};
use crate::net::wire::icmp::Ping;
use crate::net::wire::tcp::{self, Header};
use crate::net::wire::{Flow, Packet, Segment, Steered, protocol};

/// Until the true one is known. By then a sender has not used up the window of the handshake.
const FIRST_RTT: Span = Span::millis(100);
/// Steps of the golden ratio spread evenly over any number of them.
const GOLDEN_STEP: u32 = 0x9e37_79b9;
/// Each change of a window is a small burst, so the turns go round slowly.
const ROUNDS_PER_TURN: u32 = 32;
const TCP_HEADER_LEN: u32 = 20;

#[derive(Clone, Copy)]
pub struct Params {
    /// Whether the port's queue is `steer`.
    pub steers: bool,
    pub line: Option<Rate>,
    pub auto: Option<auto::Params>,
    /// Whether the port holds its sources to advice from gateways beyond it.
    pub obeys: bool,
    pub mtu: u32,
}

pub struct Steering {
    table: Table,
    /// It has at most one of these two.
    share: Option<Share>,
    pub auto: Option<Auto>,
    senders: Option<Senders>,
    mtu: u32,
}

impl Steering {
    /// `None` if there is nothing to steer by. It keeps what `old` knows.
    pub fn reconfigured_from(
        old: Option<Box<Self>>,
        params: Params,
        seed: u64,
    ) -> Option<Box<Self>> {
        let Params { steers, line, auto, obeys, mtu } = params;
        let line = line.filter(|_| steers && auto.is_none());
        if line.is_none() && auto.is_none() && !obeys {
            return None;
        }
        let (table, share, old_auto, senders) = match old {
            Some(old) => (old.table, old.share, old.auto, old.senders),
            None => (Table::new(seed), None, None, None),
        };
        let share = line.map(|line| share.unwrap_or_else(|| Share::new(line, mtu)).on(line, mtu));
        let auto = auto.map(|auto| Auto::reconfigured_from(old_auto, auto, steers, mtu, seed));
        let senders = obeys.then(|| senders.unwrap_or_default());
        Some(Box::new(Self { table, share, auto, senders, mtu }))
    }

    /// Notes that for a while, packets have gone by the port unseen.
    pub fn note_gap(&mut self, now: Time) {
        self.table.connections().for_each(|connection| connection.note_gap(now));
        self.auto.iter_mut().for_each(Auto::forget_samples);
    }

    /// Looks at a packet that is to leave by the port.
    pub fn note_outgoing(
        &mut self,
        now: Time,
        packet: &Packet,
        nat: Option<&mut Translations>,
    ) -> Option<Steered> {
        let (flow, header) = (flow_of(packet), Header::of(packet));
        let has_data = header.is_none_or(|header| header.payload_len > 0);
        let (row, connection) = match header {
            Some(syn) if syn.is_syn => {
                self.table.note_syn(now, flow, Direction::Out, syn);
                return None;
            }
            _ if self.auto.is_some() && has_data => self.table.find_or_add(now, flow)?,
            _ => header.and_then(|_| self.table.find_mut(&flow))?,
        };
        let held = header.filter(|header| connection.note_data(now, header));
        if let Some(senders) = &mut self.senders
            && held.is_some_and(|data| data.payload_len > self.mtu / 2)
        {
            senders.note_data(now, flow, &mut connection.counted_in);
        }
        let steered = Steered {
            row,
            is_held: held.is_some(),
            is_stuck: connection.is_stuck,
            cost: Steered::PLAIN_COST,
        };
        if let Some(auto) = &mut self.auto {
            if let Some(reply) = Ping::of(packet).filter(|ping| ping.is_reply) {
                connection.rtt.note_ping(now, Direction::Out, reply);
            }
            pass_sample(now, flow, connection, auto);
            let is_held = steered.is_held && auto.steers;
            let cost = auto.note_arrival(now, packet, is_held, &mut connection.usage, nat);
            return has_data.then_some(Steered { is_held, cost, ..steered });
        }
        let data = held?;
        if self.share.is_none() {
            connection.rtt.note_departure(now, data.sequence.plus(data.payload_len));
        }
        self.share.as_ref().map(|_| steered)
    }

    /// Whether windows are what holds the flow's host pair to its advice.
    pub fn holds_to_advice(&self, now: Time, flow: Flow) -> bool {
        self.senders.as_ref().is_some_and(|senders| senders.count(now, flow) > 0)
    }

    /// Counts a segment that the line has just sent. For a steered one it says whether the queue
    /// must signal too, because a share is less than the least window.
    pub fn note_sent(
        &mut self,
        now: Time,
        waited: Span,
        segment: &Segment,
        line: impl FnOnce() -> LineUse,
    ) -> Option<bool> {
        if let Some(auto) = &mut self.auto {
            auto.note_sent(now, waited, segment);
        }
        let Steered { row, is_held, .. } = segment.packet.steered?;
        let connection = self.table.at(row, &flow_of(&segment.packet))?;
        if is_held || Header::of(&segment.packet).is_some() {
            connection.rtt.note_departure(now, segment.tcp_end());
        } else if let Some(request) = Ping::of(&segment.packet).filter(|ping| !ping.is_reply) {
            connection.rtt.note_ping(now, Direction::Out, request);
        }
        // A gateway's sparse flows go first, so the least windows may wait without being dropped.
        let Some(share) = &mut self.share else { return Some(false) };
        if share.is_round_over(now) {
            share.end_round(now, line());
        }
        let rtt = connection.rtt.least();
        share.note_sent(&mut connection.part, segment.len, waited, rtt);
        let due = share.bytes_due(rtt.unwrap_or(FIRST_RTT), waited);
        Some(due < LEAST_SEGMENTS * f64::from(self.mtu))
    }

    /// Lowers the window of a packet that came in by the port, if it should be. `advice` is given
    /// the flow of the data.
    pub fn steer(
        &mut self,
        now: Time,
        packet: &mut Packet,
        advice: impl FnOnce(Flow) -> Option<Allowance>,
    ) -> Option<()> {
        let (flow, lowers) = (flow_of(packet).reversed(), self.lowers_windows());
        let header = match Header::of(packet) {
            None => return self.note_ping(now, flow, packet),
            Some(syn) if syn.is_syn => {
                self.steer_syn(now, flow, packet, syn);
                return None;
            }
            Some(header) => header,
        };
        let (row, connection) = self.table.find_mut(&flow)?;
        connection.catch_up(now, &header);
        let acked = connection.note_ack(now, &header);
        let rtt = connection.rtt.least().unwrap_or(FIRST_RTT);
        let (of_line, round) = match (&self.share, &mut self.auto) {
            (Some(share), _) => (share.bytes_for(rtt), share.round.number),
            (_, Some(auto)) => {
                pass_sample(now, flow, connection, auto);
                let given = connection.window().ok()?.bytes();
                (auto.note_ack(now, acked?, given, &mut connection.usage), auto.round_number)
            }
            _ => (f64::INFINITY, 0),
        };
        if !lowers {
            connection.leave(&header);
            return None;
        }
        let advised = self.senders.as_ref().zip(advice(flow));
        let of_advice = advised.map_or(f64::INFINITY, |(senders, allowance)| {
            advised::segments(allowance, rtt, senders.count(now, flow))
        });
        let segments = (of_line / f64::from(self.mtu) + rounding(round, row)).min(of_advice);
        let options_len = header.timestamps.map_or(0, |_| TIMESTAMPS_LEN.into());
        let headers_len = packet.headers().ip_header_len as u32 + TCP_HEADER_LEN + options_len;
        let segment_len = self.mtu.saturating_sub(headers_len).max(1);
        let window =
            connection.lower(now, &header, segments.max(LEAST_SEGMENTS) as u32, segment_len)?;
        (window != header.window).then(|| tcp::set_window(packet, window))
    }

    /// The window in bytes that a flow's sender was last given, if it is TCP and windows are lowered.
    pub fn window_of(&self, flow: &Flow) -> Option<Result<u32, Exemption>> {
        let window = || Ok(self.table.get(flow).ok_or(Exemption::NoHandshake)?.window()?.bytes());
        (flow.protocol == protocol::TCP && self.lowers_windows()).then(window)
    }

    fn lowers_windows(&self) -> bool {
        self.senders.is_some() || self.auto.as_ref().is_none_or(Auto::lowers_windows)
    }

    fn steer_syn(&mut self, now: Time, flow: Flow, packet: &mut Packet, mut syn: Header) {
        let is_followed = syn.ack.is_none() || self.table.get(&flow).is_some();
        if self.lowers_windows() && is_followed && Exemption::of(&syn).is_none() {
            let bytes = match (&self.share, &mut self.auto) {
                (Some(share), _) => share.bytes_for(FIRST_RTT),
                (_, Some(auto)) => auto.note_syn(now, FIRST_RTT),
                _ => 0.0,
            };
            syn.window = window::of_syn(&syn, bytes as u32);
            tcp::set_window(packet, syn.window);
        }
        self.table.note_syn(now, flow, Direction::In, syn);
    }

    fn note_ping(&mut self, now: Time, flow: Flow, packet: &Packet) -> Option<()> {
        let (auto, ping) = (self.auto.as_mut()?, Ping::of(packet)?);
        let (_, connection) = self.table.find_or_add(now, flow)?;
        connection.rtt.note_ping(now, Direction::In, ping);
        pass_sample(now, flow, connection, auto);
        Some(())
    }
}

fn pass_sample(now: Time, flow: Flow, connection: &mut Connection, auto: &mut Auto) {
    if let Some(sample) = connection.rtt.take_sample() {
        auto.note_rtt(now, flow, sample, &mut connection.usage);
    }
}

/// Pings between two hosts are told apart by their identifiers.
fn flow_of(packet: &Packet) -> Flow {
    let flow = packet.headers().flow;
    Ping::of(packet).map_or(flow, |ping| Flow { src_port: ping.id, dst_port: ping.id, ..flow })
}

/// A sender uses only whole segments. Flows round up by turns, so that their sum is smooth.
fn rounding(round: u32, row: u16) -> f64 {
    let drift = round.wrapping_mul(u32::MAX / ROUNDS_PER_TURN);
    f64::from(u32::from(row).wrapping_mul(GOLDEN_STEP).wrapping_add(drift)) / f64::from(u32::MAX)
}
