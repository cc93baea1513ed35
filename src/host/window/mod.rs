//! Controllers that set a window.

pub mod atn;
pub mod cubic;
pub mod cute;
pub mod dctcp;
pub mod decbit;
pub mod fixed;
pub mod reno;
pub mod tahoe;
pub mod vegas;

use crate::units::Time;

/// Tells a new episode of congestion from more news of one that has been answered.
#[derive(Clone, Copy, Debug, Default)]
struct Episodes {
    answered_at: Time,
}

impl Episodes {
    /// Whether a packet left after the last answer. If so, the caller is to answer now.
    fn begins(&mut self, now: Time, sent_at: Time) -> bool {
        let is_new = self.is_after(sent_at);
        if is_new {
            self.answered_at = now;
        }
        is_new
    }

    fn is_after(&self, sent_at: Time) -> bool {
        sent_at >= self.answered_at
    }
}
