//! The `knee` binary with real traffic, in namespaces that each test makes for itself.
//!
//! These need root, or the user namespace that `scripts/test` sets up, and the programs that it
//! installs. Without them they fail.
#![allow(clippy::unwrap_used)]

mod attach;
mod changes;
mod compose;
mod congestion;
mod connections;
mod control;
mod engines;
mod equivalence;
mod faults;
mod gateway;
mod grading;
mod hosts;
mod kernel;
mod lab;
mod lifecycle;
mod link;
mod machines;
mod manual;
mod nats;
mod nodes;
mod outside;
mod pages;
mod paths;
mod ports;
mod python;
mod recipes;
mod released;
mod results;
mod routing;
mod run_flags;
mod scenarios;
mod simulator;
mod sockets;
mod steering;
mod threats;
mod unmet;
mod users;
mod watching;
mod witness;
mod workers;
mod wrapper;
