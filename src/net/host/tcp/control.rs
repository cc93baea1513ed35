//! What a congestion control is, and Reno (RFC 5681).

use super::scoreboard::AckSummary;
use crate::net::units::{Span, Time};

pub const INITIAL_WINDOW: u32 = 10;
pub const LEAST_THRESHOLD: u32 = 2;

/// In segments.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub size: u32,
    pub threshold: u32,
    /// Acknowledged segments that have not yet added up to an increase.
    pub credit: u32,
}

impl Window {
    pub fn is_in_slow_start(&self) -> bool {
        self.size < self.threshold
    }

    /// Returns the segments that are left over once the threshold is reached.
    pub fn slow_start(&mut self, delivered: u32) -> u32 {
        let step = delivered.min(self.threshold.saturating_sub(self.size));
        self.size += step;
        delivered - step
    }

    /// Adds one for every `per_step` segments.
    pub fn creep(&mut self, delivered: u32, per_step: u32) {
        // What was saved up at a slower rate of growth must not cause a jump.
        self.credit = self.credit.min(per_step) + delivered;
        self.size += self.credit / per_step;
        self.credit %= per_step;
    }
}

/// An ACK, and the connection once it has been taken in.
pub struct Sample {
    pub now: Time,
    pub summary: AckSummary,
    pub lost: u32,
    pub state: State,
    /// Whether the window is in use, and no reduction is under way.
    pub may_grow: bool,
    pub unacked: u64,
    pub next: u64,
    pub delivered: u64,
    pub in_flight: u32,
    pub was_in_flight: u32,
    pub least_rtt: Span,
    /// The segments that it now sends at once.
    pub burst: u32,
}

pub trait CongestionControl {
    fn on_ack(&mut self, window: &mut Window, sample: &Sample);

    /// The threshold that answers a loss or a mark.
    fn reduced(&mut self, window: &Window) -> u32;

    fn on_timeout(&mut self) {}

    /// In segments a second. A control that paces also sets its own window in a recovery.
    fn pacing_rate(&self) -> Option<f64> {
        None
    }
}

pub struct Reno;

impl CongestionControl for Reno {
    fn on_ack(&mut self, window: &mut Window, sample: &Sample) {
        if sample.may_grow
            && let left @ 1.. = window.slow_start(sample.summary.delivered)
        {
            window.creep(left, window.size);
        }
    }

    fn reduced(&mut self, window: &Window) -> u32 {
        (window.size / 2).max(LEAST_THRESHOLD)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Open,
    /// Reducing the window for a mark.
    Marked,
    Recovery,
    /// After a timeout.
    Loss,
}

impl State {
    pub fn is_repairing(self) -> bool {
        matches!(self, Self::Recovery | Self::Loss)
    }

    pub fn is_reducing(self) -> bool {
        matches!(self, Self::Marked | Self::Recovery)
    }
}
