//! A Linux software router that holds a link at the knee of its delay curve.
//!
//! knee is mostly a program: the README and `docs/` describe it.

mod cli;
mod config;
mod daemon;
mod line;
mod queue;
mod router;
mod streams;
mod sys;
mod traffic;
mod units;
mod wire;

#[doc(hidden)]
pub use cli::main;
