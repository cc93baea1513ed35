//! A window that never changes: the uncontrolled baseline.

use crate::host::Controller;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    /// Infinite leaves the receiver's credit as the only bound.
    pub window: f64,
}

impl Controller for Params {
    fn window(&self) -> f64 {
        self.window
    }

    fn has_fast_retransmit(&self) -> bool {
        false
    }
}
