//! End hosts: one small reliable transport, and the algorithms that control it. All are pure.

pub mod algorithms;
mod controller;
pub mod keys;
mod pacer;
pub mod public;
pub mod table;
pub mod tcp;
#[cfg(test)]
mod tests;
pub mod transport;

pub use algorithms::Algorithm;
pub use controller::{Ack, Controller, Loss};
