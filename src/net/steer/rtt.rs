//! A connection's RTT without the port's queue, as the two loops that meet at the port.

use crate::net::units::{Span, Time};
use crate::net::wire::tcp::Serial;

/// Delayed ACKs and idle senders only lengthen a sample, so the least of these counts.
const SAMPLES: usize = 8;

/// Times one number at a time, from when it goes by until it is answered.
#[derive(Default)]
pub struct RttSampler {
    pending: Option<(Serial, Time)>,
    samples: [Option<Span>; SAMPLES],
    next: usize,
}

impl RttSampler {
    pub fn note_asked(&mut self, now: Time, number: impl FnOnce() -> Serial) {
        self.pending.get_or_insert_with(|| (number(), now));
    }

    pub fn note_answered(&mut self, now: Time, answer: Serial) {
        if let Some((_, since)) = self.pending.take_if(|(asked, _)| !asked.is_after(answer)) {
            self.samples[self.next] = Some(now - since);
            self.next = (self.next + 1) % SAMPLES;
        }
    }

    pub fn time(&self) -> Option<Span> {
        self.samples.iter().flatten().min().copied()
    }
}
