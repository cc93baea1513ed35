//! A window that never changes: the uncontrolled baseline.

use super::{Algorithm, window};
use crate::net::host::Controller;
use crate::net::keys::{Read, Section};

pub const HELP: &str = "A window that never changes";

pub fn read(keys: &mut Section<'_>, _: f64) -> Read<Algorithm> {
    Ok(Algorithm::of(Fixed(keys.or("window", f64::INFINITY, window)?)))
}

/// An infinite window leaves the receiver's credit as the only bound.
#[derive(Clone)]
struct Fixed(f64);

impl Controller for Fixed {
    fn window(&self) -> f64 {
        self.0
    }

    fn has_fast_retransmit(&self) -> bool {
        false
    }
}
