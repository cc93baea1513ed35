//! Reading a table key by key, so that whatever is left over is an error.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::LazyLock;

use derive_more::Display;
use toml::{Table, Value};

use super::value::{self, Parsed};

static EMPTY: LazyLock<Table> = LazyLock::new(Table::new);

/// Something wrong with one key. The document that it is in finds its line.
#[derive(Clone, Debug, PartialEq, Display)]
#[display("{}: {cause}", key.join(".").escape_debug())]
pub struct KeyError {
    pub key: Vec<String>,
    pub cause: String,
}

impl KeyError {
    pub fn new(key: &[&str], cause: impl Into<String>) -> Self {
        Self { key: key.iter().map(ToString::to_string).collect(), cause: cause.into() }
    }
}

pub type Read<T> = Result<T, KeyError>;

pub struct Section<'a> {
    path: Vec<String>,
    table: &'a Table,
    known: Vec<&'a str>,
    warnings: Rc<RefCell<Vec<KeyError>>>,
}

impl<'a> Section<'a> {
    /// Reads a whole document. Returns its warnings too.
    pub fn root<T>(
        table: &Table,
        read: impl FnOnce(&mut Section<'_>) -> Read<T>,
    ) -> Read<(T, Vec<KeyError>)> {
        let warnings = Rc::<RefCell<_>>::default();
        let root =
            Section { path: Vec::new(), table, known: Vec::new(), warnings: warnings.clone() };
        Ok((root.read_whole(read)?, warnings.take()))
    }

    /// What `read` makes of an empty table, and the keys that it looks for there.
    pub fn defaults<T>(
        read: impl FnOnce(&mut Section<'static>) -> Read<T>,
    ) -> (T, Vec<&'static str>) {
        let mut empty =
            Section { path: Vec::new(), table: &EMPTY, known: Vec::new(), warnings: Rc::default() };
        (read(&mut empty).expect("the defaults are valid"), empty.known)
    }

    pub fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    /// The whole table, on one line.
    pub fn written(&self) -> String {
        Value::Table(self.table.clone()).to_string()
    }

    /// Looks at a value without reading it.
    pub fn peek(&self, key: &str) -> Option<&'a Value> {
        self.table.get(key)
    }

    pub fn get<T>(&mut self, key: &'a str, parse: impl Fn(&Value) -> Parsed<T>) -> Read<Option<T>> {
        self.known.push(key);
        self.table.get(key).map(parse).transpose().map_err(|cause| self.fault(key, cause))
    }

    pub fn or<T>(
        &mut self,
        key: &'a str,
        default: T,
        parse: impl Fn(&Value) -> Parsed<T>,
    ) -> Read<T> {
        Ok(self.get(key, parse)?.unwrap_or(default))
    }

    pub fn require<T>(&mut self, key: &'a str, parse: impl Fn(&Value) -> Parsed<T>) -> Read<T> {
        self.refuse_slip_for(key)?;
        self.get(key, parse)?.ok_or_else(|| self.fault(key, "is missing"))
    }

    /// Names a misspelling of `key` now, before the lack of `key` can lead to a stranger error.
    pub fn refuse_slip_for(&self, key: &str) -> Read<()> {
        let mut unread = self.table.keys().filter(|other| !self.known.contains(&other.as_str()));
        match unread.find(|other| !self.has(key) && value::nearest(other, &[key]).is_some()) {
            Some(slip) => Err(self.fault(slip, format!("unknown key; did you mean `{key}`?"))),
            None => Ok(()),
        }
    }

    /// Reads the table at `key`. One that is absent reads as empty.
    pub fn table<T>(
        &mut self,
        key: &'a str,
        read: impl FnOnce(&mut Section<'a>) -> Read<T>,
    ) -> Read<T> {
        self.known.push(key);
        let table = match self.table.get(key) {
            None => &EMPTY,
            Some(Value::Table(table)) => table,
            Some(other) => {
                let wanted = format!("a table, whose keys are written `{key}.KEY`");
                return Err(self.fault(key, value::expected(&wanted, other)));
            }
        };
        self.child(&[key], table).read_whole(read)
    }

    /// Reads every `[key.NAME]`, in the file's order.
    pub fn named_tables<T>(
        &mut self,
        key: &'a str,
        most: usize,
        mut read: impl FnMut(&'a str, &mut Section<'a>) -> Read<T>,
    ) -> Read<Vec<T>> {
        self.table(key, |all| {
            if all.table.len() > most {
                return Err(all.whole_fault(format!(
                    "there are {}, and the most is {most}",
                    all.table.len()
                )));
            }
            let names = all.table.keys();
            names.map(|name| all.table(name, |one| read(name, one))).collect()
        })
    }

    /// Reads every `[[key]]`. In a fault's key they are numbered from 1.
    pub fn listed_tables<T>(
        &mut self,
        key: &'a str,
        most: usize,
        mut read: impl FnMut(&mut Section<'a>) -> Read<T>,
    ) -> Read<Vec<T>> {
        self.known.push(key);
        let items = match self.table.get(key) {
            None => return Ok(Vec::new()),
            Some(Value::Array(items)) if items.len() <= most => items,
            Some(Value::Array(_)) => {
                return Err(self.fault(key, format!("there may be at most {most}")));
            }
            Some(_) => return Err(self.fault(key, format!("write each as `[[{key}]]`"))),
        };
        let read_one = |(item, number): (&'a Value, usize)| {
            let table =
                item.as_table().ok_or_else(|| self.fault(key, value::expected("a table", item)))?;
            self.child(&[key, &number.to_string()], table).read_whole(&mut read)
        };
        items.iter().zip(1..).map(read_one).collect()
    }

    /// Takes every key not yet read, with nested tables flattened into dotted keys.
    pub fn rest(&mut self) -> super::Settings {
        fn flatten(key: String, value: &Value, into: &mut Vec<(String, Value)>) {
            match value {
                Value::Table(table) => table
                    .iter()
                    .for_each(|(part, value)| flatten(format!("{key}.{part}"), value, into)),
                _ => into.push((key, value.clone())),
            }
        }
        let mut rest = Vec::new();
        for (key, value) in self.table {
            if !self.known.contains(&key.as_str()) {
                self.known.push(key);
                flatten(key.clone(), value, &mut rest);
            }
        }
        rest
    }

    /// Accepts keys that another pass reads.
    pub fn skip(&mut self, keys: &[&'a str]) {
        self.known.extend(keys);
    }

    /// Accepts, with a warning, those of `keys` that are present but have not been read.
    pub fn ignore(&mut self, keys: &[&'a str], why: &str) {
        for &key in keys {
            if self.has(key) && !self.known.contains(&key) {
                self.warn(key, why);
                self.known.push(key);
            }
        }
    }

    pub fn warn(&self, key: &str, why: &str) {
        self.warn_of(self.fault(key, why));
    }

    pub fn warn_of(&self, warning: KeyError) {
        self.warnings.borrow_mut().push(warning);
    }

    pub fn fault(&self, key: &str, cause: impl Into<String>) -> KeyError {
        let mut fault = self.whole_fault(cause);
        fault.key.push(key.into());
        fault
    }

    pub fn whole_fault(&self, cause: impl Into<String>) -> KeyError {
        KeyError { key: self.path.clone(), cause: cause.into() }
    }

    fn child(&self, keys: &[&str], table: &'a Table) -> Self {
        let path = self.path.iter().map(String::as_str).chain(keys.iter().copied());
        Self {
            path: path.map(Into::into).collect(),
            table,
            known: Vec::new(),
            warnings: self.warnings.clone(),
        }
    }

    fn read_whole<T>(mut self, read: impl FnOnce(&mut Self) -> Read<T>) -> Read<T> {
        let value = read(&mut self)?;
        let Some(unknown) = self.table.keys().find(|key| !self.known.contains(&key.as_str()))
        else {
            return Ok(value);
        };
        self.known.sort_unstable();
        self.known.dedup();
        Err(match value::nearest(unknown, &self.known) {
            Some(key) => self.fault(unknown, format!("unknown key; did you mean `{key}`?")),
            None => self.fault(
                unknown,
                format!("unknown key; the keys here are {}", self.known.join(", ")),
            ),
        })
    }
}
