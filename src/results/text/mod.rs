//! Results as text: tables for a terminal, CSV and Prometheus's metrics.

pub mod comparison;
pub mod csv;
pub mod dashboard;
pub mod figures;
mod nodes;
pub mod prometheus;
pub mod status;
pub mod summary;
pub mod table;
