//! Parts of the errors that every format gives.

use crate::net::line::keys::TraceKind;

/// How to name a file's columns, for an error's end.
pub fn advice(wanted: TraceKind) -> String {
    let (key, flag) = (wanted.keys()[1], wanted.keys()[1].replace('_', "-"));
    let [timed, even] = match wanted {
        TraceKind::Rate => ["s,mbit", "kbit every 1s"],
        TraceKind::Delay => ["s,ms", "ms every 10ms"],
        TraceKind::Loss => ["s,%", "% every 1s"],
    };
    format!(
        "give the columns' units with --{flag} (the key `{key}`), such as '{timed}' or '{even}'"
    )
}

/// The start of a user's text, for an error.
pub fn shown(text: &str) -> String {
    text.chars().take(40).collect()
}
