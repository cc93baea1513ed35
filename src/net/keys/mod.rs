//! Reading a TOML table key by key. Each mechanism reads its own keys with this, so that a parameter,
//! its key and its default stand side by side.

pub mod quantity;
mod section;
pub mod value;

pub use section::{KeyError, Read, Section};

/// Dotted keys, and their new values.
pub type Settings = Vec<(String, toml::Value)>;
