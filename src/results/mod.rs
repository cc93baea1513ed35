//! What a run did, whichever driver made it. Samples become intervals, intervals become figures and
//! series, and those become text or a page.

pub mod capture;
mod coverage;
pub mod interval;
mod knee;
pub mod outcome;
pub mod page;
mod point;
pub mod provenance;
mod quantity;
pub mod reading;
pub mod recording;
mod series;
#[cfg(test)]
mod tests;
pub mod text;
mod transfers;

pub use coverage::Coverage;
pub use outcome::{Metrics, Outcome};
pub use point::{Point, spread_of};
pub use provenance::Provenance;
pub use quantity::Quantity;
pub use series::Series;
