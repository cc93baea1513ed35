//! From what users write to one [`Model`], with errors that point at the line or the flag.
//!
//! A file or a command's flags become a [`Document`] of keys, and a [`Compiler`] makes the model of it.

mod addressing;
mod attach;
pub mod changes;
mod config_file;
mod default_queue;
mod device;
mod document;
pub mod fault;
mod files;
pub mod forward;
pub mod link;
mod model;
pub mod profiles;
pub mod scenario;
mod settings;
#[cfg(test)]
mod tests;
mod text;
mod traces;

pub use addressing::SMALLEST_IPV6_MTU;
pub use config_file::{ConfigFile, DEFAULT_SOCKET, LONGEST_SOCKET_PATH};
pub use default_queue::prefer_fq_codel;
pub use document::{Document, parse_assignment};
pub use files::{MOST_TRACE_BYTES, anchor_trace, trace_in};
pub use model::{
    Attachment, Compiler, ControlSocket, Device, Endpoint, EndpointKind, Model, Netns, Node, Tuning,
};
pub use settings::changes_between;
#[cfg(feature = "internals")]
pub use {text::decode, traces::parse_trace};
