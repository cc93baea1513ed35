//! A window that never changes: the uncontrolled baseline.

use super::{Algorithm, window};
use crate::net::host::Controller;
use crate::net::keys::{Read, Section};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    /// Infinite leaves the receiver's credit as the only bound.
    pub window: f64,
}

pub const HELP: &str = "A window that never changes";

pub fn read(keys: &mut Section<'_>, _: f64) -> Read<Algorithm> {
    let params = Params { window: keys.or("window", f64::INFINITY, window)? };
    Ok(Algorithm::new(move |_, _| params))
}

impl Controller for Params {
    fn window(&self) -> f64 {
        self.window
    }

    fn has_fast_retransmit(&self) -> bool {
        false
    }
}
