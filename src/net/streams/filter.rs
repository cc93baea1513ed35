//! The high-pass filter (Zhang, §5.3.1): it passes keys seen more than N times in one period.

use crate::net::units::{Span, Time};

const WAYS: usize = 4;

/// A slot of an earlier period counts as empty, so the filter needs no timer to clear it.
#[derive(Clone, Copy, Default)]
struct Slot {
    tag: u32,
    period: u32,
    packets: u32,
}

pub struct Filter {
    period: Span,
    threshold: u32,
    size: usize,
    /// Empty until the first packet, so that an idle port costs nothing.
    buckets: Vec<[Slot; WAYS]>,
}

impl Filter {
    pub fn new(period: Span, threshold: u32, size: usize) -> Self {
        Self { period, threshold, size, buckets: Vec::new() }
    }

    /// Counts a packet, and says whether its key has passed.
    pub fn count(&mut self, now: Time, hash: u64) -> bool {
        if self.buckets.is_empty() {
            self.buckets.resize(self.size.div_ceil(WAYS), Default::default());
        }
        let period = (now.since_start().as_nanos() / self.period.as_nanos()) as u32;
        let tag = (hash >> 32) as u32;
        let bucket = (u64::from(hash as u32) * self.buckets.len() as u64) >> 32;
        let bucket = &mut self.buckets[bucket as usize];
        let packets_in = |slot: &Slot| if slot.period == period { slot.packets } else { 0 };

        // The quietest slot gives way, so a swarm of single packets cannot hide a stream.
        let way = (bucket.iter().position(|slot| slot.tag == tag))
            .or_else(|| (0..WAYS).min_by_key(|&way| packets_in(&bucket[way])))
            .unwrap_or(0);
        let slot = &mut bucket[way];
        let before = if slot.tag == tag { packets_in(slot) } else { 0 };
        *slot = Slot { tag, period, packets: before.saturating_add(1) };
        slot.packets > self.threshold
    }
}
