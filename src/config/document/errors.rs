//! Errors that point at the line or the flag that a key came from.

use anyhow::anyhow;
use toml::de::{DeTable, DeValue};

use super::Document;
use crate::net::keys::{KeyError, stands_for};

/// A longer line is cut when an error shows it.
const LONGEST_SHOWN: usize = 120;

impl Document {
    pub fn error(&self, fault: &KeyError) -> anyhow::Error {
        match self.added.iter().find(|added| fault.key.starts_with(&added.key)) {
            Some(added) => anyhow!("{added}\n  To add it, fix this: {fault}"),
            None => anyhow!(self.explain(fault)),
        }
    }

    pub(super) fn explain(&self, fault: &KeyError) -> String {
        let is_listed =
            |key: &[String]| key.last().is_some_and(|last| last.parse::<usize>().is_ok());
        let is_its =
            |key: &[String]| key == fault.key || is_listed(key) && fault.key.starts_with(key);
        if let Some((_, flag)) = self.flags.iter().rfind(|(key, _)| is_its(key)) {
            return format!("{}: {}", flag.escape_debug(), fault.cause);
        }
        let message = fault.to_string();
        let is_assigned =
            |key: &Vec<String>| key.iter().zip(&fault.key).all(|(set, part)| stands_for(set, part));
        match self.assigned.keys().any(is_assigned) || self.text.is_empty() && self.name.is_empty()
        {
            true => message,
            false => self.describe(self.offset_of(&fault.key), &message),
        }
    }

    pub(super) fn describe(&self, offset: Option<usize>, message: &str) -> String {
        let Some(before) = offset.and_then(|offset| self.text.get(..offset)) else {
            return format!("{}: {message}", self.name);
        };
        let number = before.matches('\n').count() + 1;
        let line = self.text.lines().nth(number - 1).unwrap_or_default();
        let printable = |c: char| if c.is_control() { ' ' } else { c };
        let shown: String = line.trim().chars().take(LONGEST_SHOWN).map(printable).collect();
        format!("{}:{number}: {message}\n  {number} | {shown}", self.name)
    }

    /// Where the key is written or, if it is not, the nearest table around it.
    fn offset_of(&self, key: &[String]) -> Option<usize> {
        let root = DeValue::Table(DeTable::parse(&self.text).ok()?.into_inner());
        let (mut value, mut offset) = (&root, None);
        for part in key {
            let found = match value {
                DeValue::Array(_) => {
                    part.parse::<usize>().ok().and_then(|n| value.get(n.checked_sub(1)?))
                }
                _ => value.get(part.as_str()),
            };
            let Some(found) = found else { break };
            (value, offset) = (found.get_ref(), Some(found.span().start));
        }
        offset
    }
}
