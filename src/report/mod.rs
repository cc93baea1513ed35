//! Results for people and for programs: tables, CSV, plots and pages.

mod chart;
pub mod dashboard;
mod interval;
mod page;
pub mod prometheus;
pub mod recording;
pub mod results;
mod series;
pub mod status;
pub mod summary;
mod sweep_charts;
pub mod table;
#[cfg(test)]
mod tests;

pub use page::{MOST_POINTS_WITH_SERIES, Page};
pub use series::{Quantity, Series};
