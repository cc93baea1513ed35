//! The pure core. It reads no clock and makes no system call: packets, the time and a seed go in.

pub mod aliases;
pub mod host;
pub mod keys;
mod latest;
pub mod line;
pub mod queue;
pub mod router;
pub mod rules;
pub mod steer;
pub mod streams;
pub mod units;
pub mod wire;
