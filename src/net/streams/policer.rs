//! Whether a stream keeps to its share (Zhang, §5.1.4).

use crate::net::units::{Span, Time};

/// A source may run this much over its share, for its clock and its rounding.
const TOLERANCE: f64 = 1.1;
/// Packets that a source may send ahead of its share, besides its bursts.
const SLACK_PACKETS: f64 = 10.0;
const SLACK_BURSTS: f64 = 4.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Within,
    /// This packet is beyond the share, but the grace period still runs.
    Excess,
    Penalised,
}

#[derive(Clone, Copy, Debug)]
pub struct Params {
    pub burst_period: Span,
    pub grace: Span,
    /// A stream that has kept to its share for this long is forgiven.
    pub probation: Span,
}

/// A leaky bucket, and the run of overflows that it has had.
#[derive(Clone, Copy, Debug, Default)]
pub struct Policer {
    bytes_ahead: f64,
    updated: Time,
    longest: u16,
    /// The first and the latest excess packet.
    offence: Option<(Time, Time)>,
}

impl Policer {
    /// Judges a packet against a share in bytes per second.
    pub fn judge(&mut self, now: Time, len: u16, share: f64, params: &Params) -> Standing {
        self.longest = self.longest.max(len);
        let leaked = share * TOLERANCE * (now - self.updated).as_secs_f64();
        self.bytes_ahead = (self.bytes_ahead - leaked).max(0.0);
        self.updated = now;

        let depth = share * params.burst_period.as_secs_f64() * SLACK_BURSTS
            + f64::from(self.longest) * SLACK_PACKETS;
        let is_excess = self.bytes_ahead > depth;
        if is_excess {
            let first = self.open_offence(now, params).map_or(now, |(first, _)| first);
            self.offence = Some((first, now));
        } else {
            self.bytes_ahead += f64::from(len);
        }
        match (self.is_penalised(now, params), is_excess) {
            (true, _) => Standing::Penalised,
            (false, true) => Standing::Excess,
            (false, false) => Standing::Within,
        }
    }

    pub fn is_penalised(&self, now: Time, params: &Params) -> bool {
        self.open_offence(now, params).is_some_and(|(first, latest)| latest - first >= params.grace)
    }

    fn open_offence(&self, now: Time, params: &Params) -> Option<(Time, Time)> {
        self.offence.filter(|&(_, latest)| now - latest < params.probation)
    }
}
