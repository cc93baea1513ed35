//! Which kind of queue a port gets when it names none.

use toml::Value;

use super::Document;
use crate::net::keys::{KeyError, Section};
use crate::net::queue::kinds::Entry;
use crate::net::router::PortParams;

/// Gives each port that names no kind `fq_codel`, or `decbit` if it has one of that kind's keys.
pub fn prefer_fq_codel(document: &mut Document) -> anyhow::Result<()> {
    let ports = document.get("port").and_then(Value::as_table).cloned().unwrap_or_default();
    for (name, port) in &ports {
        if let Some(kind) = preferred_kind(port) {
            document.set(&format!("port.{name}.queue.kind"), kind.into())?;
        }
    }
    Ok(())
}

pub fn preferred_kind(port: &Value) -> Option<&'static str> {
    let queue = port.get("queue");
    let has_kind = queue.is_some_and(|queue| queue.get("kind").is_some());
    let is_auto = port.get("rate").and_then(Value::as_str) == Some("auto");
    let is_decbit =
        queue.and_then(Value::as_table).is_some_and(|it| Entry::named("decbit").has_keys_in(it));
    let kind = if is_decbit { "decbit" } else { "fq_codel" };
    (!is_auto && !has_kind && queue.is_none_or(Value::is_table)).then_some(kind)
}

/// Whether a port says more of its queue than [`prefer_fq_codel`] does.
pub fn is_chosen(port: &Section<'_>) -> bool {
    let mut keys = port.peek("queue").and_then(Value::as_table).into_iter().flatten();
    keys.any(|(key, value)| key != "kind" || value.as_str() != Some("fq_codel"))
}

/// Stored files must keep their default, but few who leave it be want it.
pub fn warn_of_default(params: &PortParams, port: &Section<'_>) -> Option<KeyError> {
    let has = |key| port.peek("queue").is_some_and(|queue| queue.get(key).is_some());
    (params.line.mean_rate().is_some() && !has("kind") && !has("mark_at")).then(|| {
        port.whole_fault(
            "its queue is decbit with mark_at = 1, which holds Linux TCP with ECN far under the \
             line's rate: set queue.kind = \"fq_codel\", or queue.kind = \"decbit\" to keep it",
        )
    })
}
