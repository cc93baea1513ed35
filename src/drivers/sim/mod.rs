//! The virtual-time driver of the network and the end hosts.

mod connection;
mod engine;
mod hosts;
mod linux;
mod outputs;
mod segments;
pub mod sweep;
mod tcp;
#[cfg(test)]
mod tests;

pub use engine::simulate;
