//! What runs a network: on real devices, or in virtual time.

pub mod daemon;
pub mod endpoint;
mod failure;
pub mod launch;
pub mod live;
pub mod sim;
pub mod survey;
pub mod testbed;
pub mod traffic;
