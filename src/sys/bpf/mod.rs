//! The programs that turn a device's packets aside for knee, and hand them back.
//!
//! `divert` has the programs. They read a packet's `fields`, put those to a `filter`, and keep a
//! `gate` in memory that they share with a worker. They are assembled at run time, since they follow
//! the user's filter and a router has no compiler.

mod assembler;
mod divert;
mod fields;
mod filter;
mod gate;
mod syscall;

pub use divert::{Diverter, Framing, hand_back};
pub use gate::Gate;
pub use syscall::{Hook, Link, Program};
