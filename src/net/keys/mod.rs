//! Reading a TOML table key by key. Each mechanism reads its own keys with this, so that a parameter,
//! its key and its default stand side by side.

pub mod quantity;
mod section;
pub mod value;

pub use section::{KeyError, Read, Section};

/// Dotted keys, and their new values.
pub type Settings = Vec<(String, toml::Value)>;

/// Whether a part of a key may stand for several names, as `*`, `db?` and `[ab]*` do.
pub fn is_pattern(part: &str) -> bool {
    part.contains(['*', '?', '['])
}

pub fn stands_for(part: &str, name: &str) -> bool {
    part == name || is_pattern(part) && glob::Pattern::new(part).is_ok_and(|it| it.matches(name))
}
