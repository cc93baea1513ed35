//! End hosts: one small reliable transport, and the algorithms that control it. All are pure.

mod controller;
mod pacer;
pub mod public;
pub mod rate;
pub mod table;
#[cfg(test)]
mod tests;
pub mod transport;
pub mod window;

pub use controller::{Ack, Algorithm, Controller, Loss};
