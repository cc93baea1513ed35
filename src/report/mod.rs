//! Results for people and for programs: tables, CSV, plots and pages.

mod chart;
pub mod dashboard;
pub mod figures;
mod page;
pub mod prometheus;
pub mod recording;
mod series_charts;
pub mod status;
pub mod summary;
mod sweep_charts;
pub mod table;
#[cfg(test)]
mod tests;

pub use page::{MOST_POINTS_WITH_SERIES, Page};
