//! A TOML file that can say which line a fault is on.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use toml::de::{DeTable, DeValue};
use toml::{Table, Value};

use super::section::{Fault, Read, Section};
use super::text;

const MOST_BYTES: u64 = 16 << 20;
/// A longer line is cut when an error shows it.
const LONGEST_SHOWN: usize = 120;
const DEEPEST_KEY: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct Document {
    name: String,
    text: String,
    table: Table,
    /// Keys whose values are no longer those in `text`.
    assigned: BTreeSet<Vec<String>>,
}

impl Document {
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(&path.display().to_string(), text::read(path, MOST_BYTES)?)
    }

    pub fn parse(name: &str, text: String) -> Result<Self> {
        let mut document = Self { name: name.into(), text, ..Self::default() };
        document.table = document.text.parse().map_err(|error: toml::de::Error| {
            anyhow!(document.describe(error.span().map(|span| span.start), error.message()))
        })?;
        Ok(document)
    }

    /// Applies `KEY=VALUE`. The value is TOML, or failing that a string without its quotes.
    pub fn assign(&mut self, assignment: &str) -> Result<()> {
        let (key, value) = assignment
            .split_once('=')
            .with_context(|| format!("{assignment:?} is not KEY=VALUE"))?;
        self.set(key, value.trim().parse().unwrap_or_else(|_| Value::String(value.trim().into())))
    }

    /// Sets a dotted key, making any tables on the way to it.
    pub fn set(&mut self, key: &str, value: Value) -> Result<()> {
        let path: Vec<String> = key.split('.').map(|part| part.trim().into()).collect();
        ensure!(
            path.len() <= DEEPEST_KEY && path.iter().all(|part| !part.is_empty()),
            "{key:?} is not a key"
        );
        let mut table = &mut self.table;
        for part in &path[..path.len() - 1] {
            let inner = table.entry(part).or_insert_with(|| Table::new().into());
            table =
                inner.as_table_mut().with_context(|| format!("{key}: `{part}` is not a table"))?;
        }
        table.insert(path[path.len() - 1].clone(), value);
        self.assigned.insert(path);
        Ok(())
    }

    /// Reads the whole document. Returns its warnings too.
    pub fn read<T>(
        &self,
        read: impl FnOnce(&mut Section<'_>) -> Read<T>,
    ) -> Result<(T, Vec<String>)> {
        let (value, warnings) =
            Section::root(&self.table, read).map_err(|fault| self.error(&fault))?;
        Ok((value, warnings.iter().map(|warning| self.explain(warning)).collect()))
    }

    pub fn error(&self, fault: &Fault) -> anyhow::Error {
        anyhow!(self.explain(fault))
    }

    fn explain(&self, fault: &Fault) -> String {
        let message = format!("{}: {}", fault.key.join(".").escape_debug(), fault.cause);
        let is_assigned =
            |key: &Vec<String>| key.starts_with(&fault.key) || fault.key.starts_with(key);
        match self.assigned.iter().any(is_assigned) || self.text.is_empty() && self.name.is_empty()
        {
            true => message,
            false => self.describe(self.offset_of(&fault.key), &message),
        }
    }

    fn describe(&self, offset: Option<usize>, message: &str) -> String {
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
