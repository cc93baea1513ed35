//! A port's keys as they were written, for the statistics and for pages.

use std::path::Path;

use toml::Value;

use super::scenario::DAEMON_KEYS;
use super::{Document, profiles};
use crate::net::keys::value;
use crate::net::router::PortParams;
use crate::net::router::stats::Settings;

/// These say where a port is, and not how it behaves.
const WIRING_KEYS: [&str; 3] = ["from", "to", "routes"];
const LONGEST_VALUE: usize = 200;

impl Document {
    /// With the rate and the kind of queue that hold, even if they were left to a default.
    pub fn settings_of(&self, port: &PortParams) -> Settings {
        let written = self.get("port").and_then(|ports| ports.get(&port.name)?.as_table());
        let written = port.link_keys.as_deref().or(written);
        let mut settings = Settings::new();
        for (key, value) in written.into_iter().flatten() {
            if !DAEMON_KEYS.contains(&key.as_str()) && !WIRING_KEYS.contains(&key.as_str()) {
                flatten(key, value, &mut settings);
            }
        }
        if let Some(rate) = port.line.mean_rate().filter(|_| !port.line.capacity.is_trace()) {
            settings
                .entry("rate".into())
                .or_insert_with(|| format!("{}bit", rate.as_bits_per_second()));
        }
        if port.line.delay > crate::net::units::Span::ZERO {
            settings.entry("delay".into()).or_insert_with(|| port.line.delay.to_string());
        }
        settings.insert("queue.kind".into(), port.queue.kind.name().into());
        settings
    }
}

/// What is different about a port, for people. A key that is given the value that it had by
/// default, or in other words, is no change.
pub fn changes_between(port: &str, old: &Settings, new: &Settings) -> Vec<String> {
    let has_effect = |key: &str| {
        let [old, new] = [old, new].map(|settings| meaning_of(key, settings, old));
        old.is_none() || old != new
    };
    let set = new.iter().filter(|(key, value)| old.get(*key) != Some(value) && has_effect(key));
    let unset = old.keys().filter(|key| !new.contains_key(*key) && has_effect(key));
    let set = set.map(|(key, value)| format!("{port}.{key} = {value}"));
    set.chain(unset.map(|key| format!("no {port}.{key}"))).collect()
}

/// The port that has `key` as `settings` has it, and what bears on that key as `context` has it.
/// `None` if that cannot be told.
fn meaning_of(key: &str, settings: &Settings, context: &Settings) -> Option<PortParams> {
    if key.contains("trace") {
        return None;
    }
    let bears_on_it = |other: &str| {
        other != key
            && (other.split('.').next() == key.split('.').next()
                || ["profile", "direction", "rate"].contains(&other))
    };
    let mut document = Document::default();
    let context = context.iter().filter(|(other, _)| bears_on_it(other));
    for (key, text) in context.chain(settings.get_key_value(key)) {
        document.set(&format!("port.one.{key}"), value::from_argument(text)).ok()?;
    }
    let read = |root: &mut crate::net::keys::Section<'_>| {
        root.table("port", |ports| {
            ports.table("one", |keys| {
                profiles::check(keys)?;
                PortParams::read("", keys, &|_, _, _| Err(String::new()))
            })
        })
    };
    Some(document.read(read).ok()?.0)
}

fn flatten(key: &str, value: &Value, into: &mut Settings) {
    let text = match value {
        Value::Table(table) => {
            return table
                .iter()
                .for_each(|(part, value)| flatten(&format!("{key}.{part}"), value, into));
        }
        // A page may be sent to others, who need not see the user's folders.
        Value::String(path) if key.ends_with("trace") => {
            Path::new(path).file_name().unwrap_or_default().to_string_lossy().into()
        }
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let cut = text.char_indices().nth(LONGEST_VALUE).map(|(end, _)| format!("{}…", &text[..end]));
    into.insert(key.into(), cut.unwrap_or(text));
}
