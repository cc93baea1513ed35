//! A TOML file, and the keys that have been set over it.

mod errors;

use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use indexmap::{IndexMap, IndexSet};
use toml::{Table, Value};

use super::files::{Files, anchor_trace};
use super::profiles;
use super::text::{self, Pipes};
use crate::net::keys::value::{self, Parsed};
use crate::net::keys::{KeyError, Read, Section, Settings, is_pattern, stands_for};
use crate::net::line::TraceFile;
use crate::net::line::keys::TraceKind;
use crate::net::units::Span;

const MOST_BYTES: u64 = 16 << 20;
const DEEPEST_KEY: usize = 16;
const MOST_NAMES_SHOWN: usize = 20;

#[derive(Clone, Debug, Default)]
pub struct Document {
    name: String,
    path: Option<PathBuf>,
    files: Arc<Files>,
    text: Arc<str>,
    table: Table,
    /// What has been set since `text` was read, with the latest last.
    assigned: IndexMap<Vec<String>, Value>,
    /// The flags that some of those came from, by which errors then name them.
    flags: IndexMap<Vec<String>, String>,
    /// Each port or source that a setting brought into being, which may have been a slip.
    added: Vec<KeyError>,
}

impl Document {
    pub fn load(path: &Path) -> Result<Self> {
        Self::load_from(path, Pipes::Awaited)
    }

    fn load_from(path: &Path, pipes: Pipes) -> Result<Self> {
        let document =
            Self::parse(&path.display().to_string(), text::read(path, MOST_BYTES, pipes)?)?;
        Ok(Self {
            path: Some(path.into()),
            files: Arc::new(Files::beside(path, pipes)),
            ..document
        })
    }

    pub fn parse(name: &str, text: String) -> Result<Self> {
        text::check_toml_size(&text).map_err(|cause| anyhow!("{name} is too large: {cause}"))?;
        let mut document = Self { name: name.into(), text: text.into(), ..Self::default() };
        document.table = document.text.parse().map_err(|error: toml::de::Error| {
            let offset = error.span().map(|span| span.start);
            let lookalike = offset.and_then(|offset| text::name_lookalike(&document.text, offset));
            anyhow!(document.describe(offset, lookalike.as_deref().unwrap_or(error.message())))
        })?;
        Ok(document)
    }

    /// It keeps the keys' order, which writing them as TOML would not.
    pub fn of_table(name: String, table: Table) -> Self {
        Self { name, table, ..Self::default() }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its file as that is now, with the same keys set over it.
    pub fn load_again(&self) -> Result<Self> {
        let path = self.path.as_ref().context("this daemon has no file to reload")?;
        let mut document = Self::load_from(path, Pipes::Refused)?;
        document.set_all(&self.assignments()).map(|()| document)
    }

    /// Reads a trace that the document names, unless it has done so already.
    pub fn trace(&self, path: &str, wanted: TraceKind, format: Option<&str>) -> Parsed<TraceFile> {
        self.files.trace(path, wanted, format)
    }

    /// Its own file, and the traces that reading it has needed.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.path.iter().cloned().chain(self.files.paths()).collect()
    }

    /// Has the traces that `settings` name read afresh. From now on no trace may be a pipe.
    pub fn forget_traces(&mut self, settings: &Settings) {
        self.files = Arc::new(self.files.without(settings));
    }

    /// The value at a dotted key.
    pub fn get(&self, key: &str) -> Option<&Value> {
        let mut parts = key.split('.');
        let first = self.table.get(parts.next()?)?;
        parts.try_fold(first, |value, part| value.get(part))
    }

    /// Whether the two say the same of everything but these top-level keys.
    pub fn differs_only_in(&self, other: &Self, changing: &[&str]) -> bool {
        let mut keys = self.table.keys().chain(other.table.keys());
        keys.all(|key| {
            changing.contains(&key.as_str()) || self.table.get(key) == other.table.get(key)
        })
    }

    pub fn remove(&mut self, top_level_key: &str) {
        self.table.remove(top_level_key);
    }

    /// As [`Files::resolve`].
    pub fn resolve_trace(&self, written: &str) -> (PathBuf, Option<String>) {
        self.files.resolve(written)
    }

    pub fn into_table(self) -> Table {
        self.table
    }

    /// With every change, and without the comments.
    pub fn to_toml(&self) -> String {
        self.table.to_string()
    }

    /// Writes out what each port's `profile` stands for.
    pub fn expand_profiles(&mut self) {
        profiles::expand(&mut self.table);
    }

    /// Sets a dotted key, making any tables on the way to it. A pattern stands for each table that it matches.
    pub fn set(&mut self, key: &str, value: Value) -> Result<()> {
        let path: Vec<String> = key.split('.').map(|part| part.trim().into()).collect();
        ensure!(
            path.len() <= DEEPEST_KEY && path.iter().all(|part| !part.is_empty()),
            "{key:?} is not a key"
        );
        set_below(&mut self.table, &path, &value)
            .with_context(|| format!("cannot set {}", key.escape_debug()))?;
        self.flags.shift_remove(&path);
        self.assigned.shift_remove(&path);
        self.assigned.insert(path, value);
        Ok(())
    }

    /// Adds a table whose name may hold dots, unless it is there already.
    pub fn set_table(&mut self, [kind, name]: &[&str; 2], table: Table) -> Result<()> {
        let all = self.table.entry(*kind).or_insert_with(|| Table::new().into());
        let all = all.as_table_mut().with_context(|| format!("{kind:?} is not a table"))?;
        all.entry(*name).or_insert(table.into());
        Ok(())
    }

    /// Applies each `KEY=VALUE` of a command line, where a trace's path starts at the caller's folder.
    pub fn set_arguments(&mut self, arguments: &[String]) -> Result<()> {
        let setting = |argument: &String| parse_assignment(argument).and_then(anchor_trace);
        self.set_all(&arguments.iter().map(setting).collect::<Result<Vec<_>>>()?)
    }

    /// A port's `rtt` stands for a `delay` of half of it.
    pub fn set_all(&mut self, settings: &[(String, Value)]) -> Result<()> {
        for (key, value) in settings {
            self.added.extend(self.stranger_in(key));
            match key.strip_prefix("port.").and(key.strip_suffix(".rtt")) {
                Some(port) => self.set(&format!("{port}.delay"), half_of(key, value)?)?,
                None => self.set(key, value.clone())?,
            }
        }
        Ok(())
    }

    /// As [`Self::set_all`], for what `flag` stands for.
    pub fn set_by_flag(&mut self, flag: &str, key: &str, value: Value) -> Result<()> {
        self.set_all(&[(key.into(), value)])?;
        self.flags.insert(key.split('.').map(|part| part.trim().into()).collect(), flag.into());
        Ok(())
    }

    /// Adds the table that `flag` stands for to the list at `key`.
    pub fn add_by_flag(&mut self, flag: &str, key: &str, table: Value) -> Result<()> {
        let mut list = self.get(key).and_then(Value::as_array).cloned().unwrap_or_default();
        list.push(table);
        let place = key.split('.').map(String::from).chain([list.len().to_string()]).collect();
        self.set(key, list.into())?;
        self.flags.insert(place, flag.into());
        Ok(())
    }

    /// As [`Self::set_all`], but it adds no port.
    pub fn change_all(&mut self, settings: &[(String, Value)]) -> Result<()> {
        match settings.iter().find_map(|(key, _)| self.stranger_in(key)) {
            Some(stranger) => bail!("{stranger}"),
            None => self.set_all(settings),
        }
    }

    /// The port or source that `key` names, if there is none by that name.
    fn stranger_in(&self, key: &str) -> Option<KeyError> {
        let mut parts = key.split('.').map(str::trim);
        let (kind, name) = (parts.next()?, parts.next()?);
        let known = self.table.get(kind)?.as_table()?;
        (matches!(kind, "port" | "source" | "link" | "node")
            && !known.keys().any(|known| stands_for(name, known)))
        .then(|| {
            let names: Vec<&str> =
                known.keys().take(MOST_NAMES_SHOWN).map(String::as_str).collect();
            let more = if known.len() > names.len() { " and more" } else { "" };
            let names = names.join(", ");
            KeyError::new(
                &[kind, name],
                format!("there is no such {kind}; the {kind}s are {}{more}", names.escape_debug()),
            )
        })
    }

    pub fn assignments(&self) -> Settings {
        self.assigned.iter().map(|(path, value)| (path.join("."), value.clone())).collect()
    }

    pub fn is_assigned(&self, key: &str) -> bool {
        self.assigned.keys().any(|path| path.join(".") == key)
    }

    /// Reads the whole document. Returns its warnings too.
    pub fn read<T>(
        &self,
        read: impl FnOnce(&mut Section<'_>) -> Read<T>,
    ) -> Result<(T, Vec<String>)> {
        let mut table = Cow::Borrowed(&self.table);
        if profiles::is_used_in(&table) {
            profiles::expand(table.to_mut());
        }
        let (value, warnings) = Section::root(&table, read).map_err(|fault| self.error(&fault))?;
        // One flag may stand for a key of several ports.
        let warnings: IndexSet<_> = warnings.iter().map(|warning| self.explain(warning)).collect();
        Ok((value, warnings.into_iter().collect()))
    }
}

pub fn parse_assignment(assignment: &str) -> Result<(String, Value)> {
    let (key, value) =
        assignment.split_once('=').with_context(|| format!("{assignment:?} is not KEY=VALUE"))?;
    Ok((key.trim().into(), value::from_argument(value)))
}

fn half_of(key: &str, rtt: &Value) -> Result<Value> {
    let rtt = value::span(Span::ZERO..=Span::secs(7200))(rtt);
    rtt.map(|rtt| (rtt / 2).into()).map_err(|cause| anyhow!("{}: {cause}", key.escape_debug()))
}

fn set_below(table: &mut Table, path: &[String], value: &Value) -> Result<()> {
    let descend = |part: &str, inner: &mut Value| match (inner, &path[1..]) {
        // A list's tables are numbered from 1.
        (Value::Array(list), [number, rest @ ..]) if !rest.is_empty() => {
            let count = list.len();
            let item = number
                .parse::<usize>()
                .ok()
                .and_then(|number| list.get_mut(number.checked_sub(1)?));
            let missing = || format!("{part:?} is a list of {count}, numbered from 1");
            set_below(item.and_then(Value::as_table_mut).with_context(missing)?, rest, value)
        }
        (inner, rest) => set_below(
            inner.as_table_mut().with_context(|| format!("{part:?} is not a table"))?,
            rest,
            value,
        ),
    };
    match path {
        [] => {}
        [last] => drop(table.insert(last.clone(), value.clone())),
        [part, ..] if is_pattern(part) && !table.contains_key(part) => {
            let mut matching =
                table.iter_mut().filter(|(name, _)| stands_for(part, name)).peekable();
            let shown = part.escape_debug();
            ensure!(matching.peek().is_some(), "there are no tables for `{shown}` to stand for");
            matching.try_for_each(|(name, inner)| descend(name, inner))?;
        }
        [part, ..] => descend(part, table.entry(part).or_insert_with(|| Table::new().into()))?,
    }
    Ok(())
}
