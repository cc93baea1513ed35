//! The sender of an open connection: what to send, in what bursts, and its three timers.

use super::bbr::Bbr;
use super::control::{CongestionControl, Reno, Sample, State};
use super::cubic::Cubic;
use super::recovery::Recovery;
use super::rtt::{LEAST_ALLOWANCE, RttEstimator};
use super::scoreboard::{AckSummary, Scoreboard};
use super::{Ack, Data, timestamp_of};
use crate::net::units::{Span, Time};

/// A burst is a millisecond at the flow's rate, and at most one offloaded write.
const BURST_SECONDS: f64 = 1.0 / 1024.0;
const LARGEST_BURST_BYTES: u32 = 65_536;
/// On a path that is shorter than a few of these, bursts are larger.
const NEAR: Span = Span::micros(512);
/// A paced sender below this rate, in bytes a second, sends single segments.
const SINGLES_BELOW: f64 = 150e3;
/// A short burst waits for more room only if the last one was this recent.
const DEFERRAL_WINDOW: Span = Span::millis(1);
/// The least that a kernel timer adds.
const TICKS: Span = Span::millis(2);

#[derive(Clone, Copy)]
pub struct Params {
    pub algorithm: &'static str,
    pub segment_len: u16,
    pub segments: u64,
    pub has_ecn: bool,
    pub seed: u64,
}

pub struct Sender {
    pub sent: u64,
    pub retransmitted: u64,
    pub timeouts: u64,
    params: Params,
    board: Scoreboard,
    recovery: Recovery,
    rtt: RttEstimator,
    /// The first segment that the receiver's window does not allow.
    edge: u64,
    echo: u32,
    burst_left: u32,
    /// When the last burst was sent, and when a paced sender may send the next.
    sent_at: Time,
    paced_until: Time,
    is_deferring: bool,
    /// Until this is acknowledged, the congestion window counts as in use.
    limited_until: u64,
    /// The last progress, from which the timeout counts.
    armed_at: Time,
    reorder_due: Option<Time>,
    may_probe: bool,
    is_timeout_repeated: bool,
}

impl Sender {
    /// The handshake has given an RTT and a window.
    pub fn new(params: Params, now: Time, rtt: Span, answer: &Ack) -> Self {
        let control: Box<dyn CongestionControl> = match params.algorithm {
            "bbr" => Box::new(Bbr::new(now, rtt, params.seed)),
            "reno" => Box::new(Reno),
            _ => Box::new(Cubic::default()),
        };
        Self {
            sent: 0,
            retransmitted: 0,
            timeouts: 0,
            params,
            board: Scoreboard::default(),
            recovery: Recovery::new(control),
            rtt: RttEstimator::new(rtt),
            edge: answer.window.max(1),
            echo: answer.timestamp,
            burst_left: 0,
            sent_at: Time::ZERO,
            paced_until: now,
            is_deferring: false,
            limited_until: 0,
            armed_at: now,
            reorder_due: None,
            may_probe: true,
            is_timeout_repeated: false,
        }
    }

    pub fn window(&self) -> u32 {
        self.recovery.window.size
    }

    pub fn unacked(&self) -> u64 {
        self.board.unacked
    }

    pub fn smoothed_rtt(&self) -> Span {
        self.rtt.smoothed()
    }

    pub fn deadline(&self) -> Time {
        let can_send = !self.is_deferring && self.room() > 0 && self.next_sequence().is_some();
        self.timer().min(if can_send { self.paced_until } else { Time::NEVER })
    }

    pub fn poll_send(&mut self, now: Time) -> Option<Data> {
        if self.timer() <= now
            && let Some(probe) = self.expire(now)
        {
            return Some(self.send(now, probe));
        }
        let sequence = self.next_sequence()?;
        if self.burst_left == 0 {
            self.burst_left = self.begin_burst(now, sequence)?;
        }
        self.burst_left -= 1;
        Some(self.send(now, sequence))
    }

    /// Returns whether it acknowledged anything new.
    pub fn take(&mut self, now: Time, ack: &Ack) -> bool {
        let was_in_flight = self.board.in_flight;
        let summary = self.board.take(now, ack, self.rtt.least);
        // An edge that allows nothing would need a timer of its own.
        self.edge = self.edge.max(ack.cumulative + ack.window.max(1));
        (self.echo, self.is_deferring) = (ack.timestamp, false);
        if let Some([oldest, latest]) = summary.rtts {
            self.rtt.least = self.rtt.least.min(latest);
            self.rtt.add(oldest);
        } else if summary.has_advanced {
            self.rtt.add(Span::millis(timestamp_of(now).wrapping_sub(ack.echo).max(1).into()));
        }
        if summary.has_advanced {
            (self.armed_at, self.may_probe, self.is_timeout_repeated) = (now, true, false);
        }
        self.recovery.review(ack, &summary, &mut self.board);
        let lost = self.find_losses(now, ack.has_ece);
        if summary.delivered > 0 {
            self.recovery.ration(&summary, lost, self.board.in_flight);
        }
        let (state, window) = (self.recovery.state, self.recovery.window);
        let is_in_use = self.board.unacked <= self.limited_until
            || window.is_in_slow_start() && window.size < 2 * was_in_flight;
        let sample = Sample {
            now,
            summary,
            lost,
            state,
            may_grow: is_in_use
                && !state.is_reducing()
                && (summary.has_advanced || self.board.has_seen_reordering),
            unacked: self.board.unacked,
            next: self.board.next(),
            delivered: self.board.delivered(),
            in_flight: self.board.in_flight,
            was_in_flight,
            least_rtt: self.rtt.least,
            burst: self.burst(),
        };
        self.recovery.control.on_ack(&mut self.recovery.window, &sample);
        summary.delivered > 0
    }

    fn find_losses(&mut self, now: Time, has_ece: bool) -> u32 {
        let (lost, due) =
            self.board.find_losses(now, &self.rtt, self.recovery.state.is_repairing());
        self.reorder_due = due.map(|due| due + TICKS);
        self.recovery.react(has_ece, &mut self.board);
        lost
    }

    fn room(&self) -> u32 {
        self.window().saturating_sub(self.board.in_flight)
    }

    fn next_sequence(&self) -> Option<u64> {
        self.board.first_lost().or_else(|| self.next_new())
    }

    fn next_new(&self) -> Option<u64> {
        Some(self.board.next()).filter(|next| *next < self.edge.min(self.params.segments))
    }

    /// The most segments that it sends at once.
    fn burst(&self) -> u32 {
        let (window, len) = (self.recovery.window, u32::from(self.params.segment_len));
        let paced = self.recovery.control.pacing_rate();
        let rate = paced.unwrap_or_else(|| {
            let gain = if window.size < window.threshold / 2 { 2.0 } else { 1.2 };
            gain * f64::from(window.size) / self.rtt.smoothed().as_secs_f64()
        });
        let near = LARGEST_BURST_BYTES >> (self.rtt.least.as_nanos() / NEAR.as_nanos()).min(31);
        let least =
            if paced.is_some_and(|rate| rate * f64::from(len) < SINGLES_BELOW) { 1 } else { 2 };
        ((rate * BURST_SECONDS + f64::from(near / len)) as u32)
            .min(LARGEST_BURST_BYTES / len)
            .max(least)
    }

    /// Returns its length, unless it is to wait.
    fn begin_burst(&mut self, now: Time, sequence: u64) -> Option<u32> {
        let (room, next) = (self.room(), self.board.next());
        if room == 0 || self.is_deferring || now < self.paced_until {
            return None;
        }
        let (mut len, most) = (1, self.burst());
        if sequence == next {
            let offered = (self.edge.min(self.params.segments) - next).min(most.into()) as u32;
            let is_ack_near =
                self.board.oldest_sent_at().is_some_and(|at| now - at >= self.rtt.smoothed() / 2);
            self.is_deferring = room < offered.min(self.window() / 3)
                && now - self.sent_at.max(self.paced_until) <= DEFERRAL_WINDOW
                && is_ack_near
                && !self.recovery.state.is_repairing();
            len = if self.is_deferring {
                0
            } else {
                offered.min(room).min((self.window() / 2).max(1))
            };
        }
        if self.is_deferring || len == room {
            self.limited_until = next + u64::from(len);
        }
        if len > 0 {
            self.sent_at = now;
            if let Some(rate) = self.recovery.control.pacing_rate() {
                let gap = Span::from_secs_f64(f64::from(len) / rate);
                // A sender that was held up makes up at most half of a gap.
                self.paced_until = now + (gap - (now - self.paced_until).min(gap / 2));
            }
        }
        Some(len).filter(|len| *len > 0)
    }

    fn send(&mut self, now: Time, sequence: u64) -> Data {
        let (is_retransmission, timestamp) = (sequence < self.board.next(), timestamp_of(now));
        if sequence == self.board.unacked {
            self.armed_at = now;
        }
        self.board.note_sent(now, sequence);
        self.recovery.note_sent(is_retransmission, timestamp);
        (self.sent, self.retransmitted) =
            (self.sent + 1, self.retransmitted + u64::from(is_retransmission));
        // RFC 3168 §6.1.5: a retransmission is not ECN-capable.
        let is_ect = self.params.has_ecn && !is_retransmission;
        let has_cwr = is_ect && std::mem::take(&mut self.recovery.owes_cwr);
        Data { sequence, is_ect, has_cwr, timestamp, echo: self.echo }
    }

    fn timer(&self) -> Time {
        if self.board.unacked == self.board.next() {
            return Time::NEVER;
        }
        let timeout = self.armed_at + self.rtt.timeout();
        self.reorder_due.unwrap_or_else(|| self.probe_due().map_or(timeout, |due| due.min(timeout)))
    }

    /// RFC 8985 §7.2. A lone segment's ACK may be held back.
    fn probe_due(&self) -> Option<Time> {
        let slack = if self.board.in_flight == 1 { LEAST_ALLOWANCE } else { TICKS };
        let may_probe =
            self.may_probe && matches!(self.recovery.state, State::Open | State::Marked);
        may_probe.then(|| self.armed_at.max(self.sent_at) + self.rtt.smoothed() * 2 + slack)
    }

    /// Returns the segment to probe with, if it was that timer.
    fn expire(&mut self, now: Time) -> Option<u64> {
        let probes = self.probe_due().is_some();
        (self.is_deferring, self.burst_left) = (false, 0);
        if self.reorder_due.is_some() {
            if self.find_losses(now, false) > 0 {
                let one = AckSummary { delivered: 1, ..AckSummary::default() };
                self.recovery.ration(&one, 1, self.board.in_flight);
            }
            return None;
        }
        (self.armed_at, self.may_probe) = (now, false);
        if probes {
            return self.next_new().or_else(|| self.board.last_in_flight());
        }
        self.timeouts += 1;
        self.recovery
            .time_out(std::mem::replace(&mut self.is_timeout_repeated, true), &mut self.board);
        self.rtt.back_off();
        None
    }
}
