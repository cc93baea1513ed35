//! A Linux software router that holds a link at the knee of its delay curve.
//!
//! knee is mostly a program: the README and `docs/` describe it. The library offers one type,
//! [`TransmissionTable`], with which a transport of your own can follow knee's rate advice.

#![cfg_attr(not(feature = "internals"), warn(missing_docs))]

mod cli;
mod config;
mod drivers;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod fuzz;
mod grade;
mod net;
mod results;
mod sys;

#[doc(hidden)]
pub use cli::main;
pub use net::host::public::TransmissionTable;

/// The benchmarks' and fuzzers' way in. Anything here may change in any release.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::config::scenario::Scenario;
    pub use crate::config::{Compiler, ConfigFile, Document};
    pub use crate::drivers::sim::simulate;
    pub use crate::net::router::{Network, Selection};
    pub use crate::net::rules::filter::samples;
    pub use crate::net::units::{Span, Time};
    pub use crate::net::wire::{Ecn, Offload, testing};
    pub use crate::sys::bpf;
    pub use crate::sys::netlink::{IfIndex, Netlink};
    pub use crate::sys::netns::Namespace;
    pub use crate::sys::packet_io::PacketIo;
    pub use crate::sys::tun::{create_tap, create_tun};
}
