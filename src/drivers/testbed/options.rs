//! How a testbed is to run, and what it is to keep.

use std::path::PathBuf;

use crate::drivers::daemon::Role;
use crate::net::units::Span;

#[derive(Clone, Default)]
pub struct Options {
    pub role: Role,
    /// With none, it is the document's, or else a tool's is in a folder of its own.
    pub socket: Option<PathBuf>,
    /// How long it may run once it has begun.
    pub time: Option<Span>,
    /// Whether to take samples between the first and the last, even with no file to `record` them in.
    pub keeps_samples: bool,
    pub record: Option<PathBuf>,
    pub capture: Option<PathBuf>,
}
