//! The figures of a run, simulated or live, worked out from readings of its counters.

mod coverage;
pub mod interval;
mod knee;
pub mod outcome;
mod point;
mod series;
mod transfers;

pub use coverage::Coverage;
pub use outcome::{Metrics, Outcome};
pub use point::Point;
pub use series::{Lines, Quantity, Series};
