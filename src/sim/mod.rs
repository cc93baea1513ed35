//! The virtual-time driver of the router's core and the end hosts.

mod connection;
mod engine;
mod knee;
mod network;
mod outcome;
pub mod sweep;
#[cfg(test)]
mod tests;

pub use engine::simulate;
pub use outcome::{Metrics, Outcome};
