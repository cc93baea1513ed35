//! Zhang's stream table, with a slot for each flow queue. The same two counters serve as its
//! high-pass filter.

use crate::net::queue::Context;
use crate::net::queue::drr::Drr;
use crate::net::queue::kinds::codel;
use crate::net::units::{Span, Time};

/// More packets than this in one period make a stream.
const FILTER_THRESHOLD: u32 = 4;
const SHORTEST_PERIOD: Span = Span::millis(250);
/// On a slow line the period is this many packets' time, so that a stream with a fiftieth of the
/// line still passes the filter.
const PERIOD_PACKETS: u64 = 200;
/// A sender with a window cannot keep offering this much more than it is served.
const DEAF_EXCESS: f64 = 1.25;
const DEAF_PERIODS: u8 = 3;
/// A sender that heeds marks has let its queue go within this time and so many of its waits.
const HEEDING_TIME: Span = Span::secs(1);
const HEEDING_WAITS: u64 = 8;
/// One that has not is given drops for this long, and then tried again.
const DISTRUST: Span = Span::secs(30);
const NEARLY_FAIR: f64 = 0.9;
/// What the two counters span, on average.
const RECENT_PERIODS: f64 = 1.5;
/// The standing queue that one stream may have, as line time. Streams that back off in turn need
/// less between them, nearly in proportion to their number.
const ALLOWANCE: Span = Span::millis(4);
const ALLOWANCE_EXPONENT: f64 = -0.85;
/// Besides that there is room for one packet, and this much of one for each stream.
const PACKETS_PER_STREAM: f64 = 0.125;

#[derive(Clone, Copy, Default)]
struct Count {
    packets: u32,
    offered: u64,
    served: u64,
}

#[derive(Default)]
pub struct Stream {
    /// Whether another flow, finding the set full, has shared this slot.
    pub has_guest: bool,
    current: Count,
    previous: Count,
    /// Bytes served in a period, smoothed over several.
    usual: f64,
    periods_in_excess: u8,
    quiet_until: Time,
    /// The first mark since it last had no excess in the queue.
    marked_since: Option<Time>,
    distrusted_until: Time,
    pub codel: codel::State,
}

impl Stream {
    pub fn has_passed_filter(&self) -> bool {
        self.current.packets.max(self.previous.packets) > FILTER_THRESHOLD
            || self.periods_in_excess > 0
    }

    pub fn recent_bytes(&self) -> u64 {
        self.current.offered + self.previous.offered
    }

    pub fn note_arrival(&mut self, len: u16) {
        self.current.packets = self.current.packets.saturating_add(1);
        self.current.offered += u64::from(len);
    }

    pub fn note_departure(&mut self, len: u16) {
        self.current.served += u64::from(len);
    }

    pub fn may_be_signalled(&self, now: Time) -> bool {
        now >= self.quiet_until && self.has_passed_filter()
    }

    pub fn note_heeding(&mut self) {
        self.marked_since = None;
    }

    /// Asked at each signal. BBR sends ECT if the host does, and ignores marks.
    pub fn heeds_marks(&mut self, now: Time, waited: Span) -> bool {
        if now - *self.marked_since.get_or_insert(now) > HEEDING_TIME + waited * HEEDING_WAITS {
            self.distrusted_until = now + DISTRUST;
        }
        now >= self.distrusted_until
    }

    /// What the stream has queued now was sent before it could have heard, and a second drop
    /// from that would only cost it a packet. A second mark costs nothing.
    pub fn note_drop(&mut self, now: Time, waited: Span) {
        self.quiet_until = now + waited / 2;
    }
}

/// What the last switch of the counters found.
pub struct Survey {
    taken_at: Time,
    mean_usual: f64,
    streams: u32,
    /// [`ALLOWANCE`] for that many streams.
    allowed_seconds: f64,
}

impl Default for Survey {
    fn default() -> Self {
        Self {
            taken_at: Time::ZERO,
            mean_usual: 0.0,
            streams: 1,
            allowed_seconds: ALLOWANCE.as_secs_f64(),
        }
    }
}

impl Survey {
    /// The bytes that may stand in the queue.
    pub fn allowance(&self, context: &Context<'_>) -> f64 {
        context.rate.bytes_per_second() * self.allowed_seconds
            + context.mtu as f64 * (1.0 + PACKETS_PER_STREAM * f64::from(self.streams))
    }

    pub fn has_had_share(&self, stream: &Stream) -> bool {
        stream.usual >= NEARLY_FAIR * self.mean_usual
    }

    pub fn offers_share(&self, stream: &Stream) -> bool {
        stream.has_passed_filter()
            && stream.recent_bytes() as f64 > RECENT_PERIODS * self.mean_usual
    }

    /// Switches every stream's counters if a period has passed, and decides who is served last.
    pub fn take_if_due(&mut self, drr: &mut Drr<Stream>, context: &Context<'_>) -> bool {
        let elapsed = context.now - self.taken_at;
        if elapsed < SHORTEST_PERIOD || elapsed < context.packet_time * PERIOD_PACKETS {
            return false;
        }
        self.taken_at = context.now;
        let streams = drr.queues.iter().filter(|queue| queue.state.has_passed_filter()).count();
        let fair_share =
            context.rate.bytes_per_second() * elapsed.as_secs_f64() / streams.max(1) as f64;

        let (mut sum, mut responsive) = (0.0, 0u32);
        for slot in 0..drr.queues.len() {
            let queue = &mut drr.queues[slot];
            let backlog = queue.backlog().bytes as f64;
            let stream = &mut queue.state;
            stream.previous = std::mem::take(&mut stream.current);
            let (offered, served) = (stream.previous.offered as f64, stream.previous.served as f64);
            stream.usual += (served - stream.usual) / 4.0;
            // Nor does it go on adding to a queue that already holds a whole period's share.
            let is_piling_up = offered > served && backlog > fair_share;
            let is_in_excess =
                (offered > DEAF_EXCESS * served || is_piling_up) && offered > fair_share;
            let stays_last = queue.goes_last && offered > fair_share;
            stream.periods_in_excess = if is_in_excess || stays_last {
                stream.periods_in_excess.saturating_add(1)
            } else {
                0
            };
            let went_last =
                std::mem::replace(&mut queue.goes_last, stream.periods_in_excess >= DEAF_PERIODS);
            if !queue.goes_last {
                if stream.has_passed_filter() {
                    (sum, responsive) = (sum + stream.usual, responsive + 1);
                }
                if went_last {
                    drr.restore(slot);
                }
            }
        }
        self.streams = responsive.max(1);
        self.allowed_seconds =
            ALLOWANCE.as_secs_f64() * f64::from(self.streams).powf(ALLOWANCE_EXPONENT);
        self.mean_usual = sum / f64::from(self.streams);
        true
    }
}
