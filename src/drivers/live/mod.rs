//! The driver that runs a scenario on real hosts, in real time.

mod command;
mod kernel_tcp;
mod lead_in;
mod load;
mod measurement;
pub mod roster;
mod run;
mod sources;
mod sweep;
mod transport;

pub use run::{Options, PacketTap, Run, run};
pub use sweep::run_sweep;
