//! What a table's columns are: as the user says, or as its header and its cells do.

use crate::net::keys::quantity;
use crate::net::keys::value::Parsed;
use crate::net::units::Span;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// When the row begins.
    Time,
    Duration,
    Rate,
    Delay,
    Loss,
    Limit,
    /// What its format has and knee does not play, by name.
    Unplayed(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Column {
    pub role: Role,
    /// In seconds, bits a second, or a share of one.
    pub unit: Option<f64>,
}

/// A column that is not used is `None`.
#[derive(Default)]
pub struct Layout {
    pub columns: Vec<Option<Column>>,
    /// How long each row holds, if no column says.
    pub every: Option<Span>,
    pub dialect: Dialect,
    /// The columns whose units are in the next cell.
    pub before_units: Vec<usize>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Dialect {
    #[default]
    Plain,
    /// A row's time is when it ends.
    Pensieve,
    TheaterQ,
}

/// The words of a heading that give its role away.
const NAMES: [(Role, &str); 4] = [
    (Role::Time, "t ts time timestamp elapsed offset start second seconds sec secs"),
    (Role::Duration, "duration keep"),
    (Role::Delay, "delay latency owd"),
    (Role::Loss, "loss"),
];
const RATE_NAMES: &str = "rate bitrate bw bandwidth throughput goodput capacity speed";

impl Role {
    /// What one of `unit` comes to, if it is a unit of this.
    pub fn scale(self, unit: &str) -> Option<f64> {
        // iperf's bytes come in powers of two.
        let in_bytes = unit.strip_suffix("Bytes/sec").map(|prefix| match prefix {
            "" => "B/s".into(),
            prefix => format!("{prefix}iB/s"),
        });
        let unit = match in_bytes.as_deref().unwrap_or(unit) {
            "second" | "seconds" | "secs" => "s",
            "milliseconds" | "millis" => "ms",
            "percent" | "pct" => "%",
            // Only to tc are these bytes.
            "bps" => "bit",
            "kbps" => "kbit",
            "mbps" => "mbit",
            "gbps" => "gbit",
            unit => unit,
        };
        let one = unit.starts_with(super::cells::starts_unit).then(|| format!("1{unit}"))?;
        match self {
            Self::Time | Self::Duration | Self::Delay => {
                quantity::span(&one).ok().map(Span::as_secs_f64)
            }
            Self::Rate => quantity::rate(&one).ok().map(|rate| rate.as_bits_per_second() as f64),
            Self::Loss => quantity::percentage(&one).ok(),
            Self::Limit | Self::Unplayed(_) => None,
        }
    }
}

impl Column {
    pub const fn of(role: Role, unit: f64) -> Option<Self> {
        Some(Self { role, unit: Some(unit) })
    }

    /// A unit of time is a delay's, unless the column `may_be_time`.
    pub fn in_unit(unit: &str, may_be_time: bool) -> Option<Self> {
        let time = if may_be_time { Role::Time } else { Role::Delay };
        [time, Role::Rate, Role::Loss]
            .into_iter()
            .find_map(|role| Self::of(role, role.scale(unit)?))
    }

    /// Such as `Throughput (Mbit/s)`, `delay_ms` or `bits_per_second`.
    pub fn headed(heading: &str, may_be_time: bool) -> Option<Self> {
        let heading =
            heading.replace("bits_per_second", "bit").replace("_s", " s").replace("it s", "it/s");
        let is_gap = |letter: char| !letter.is_alphanumeric() && !"/%".contains(letter);
        let words: Vec<&str> = heading.split(is_gap).filter(|word| !word.is_empty()).collect();
        let has = |names: &str| {
            names.split(' ').any(|name| words.iter().any(|word| word.to_lowercase() == name))
        };
        let named = NAMES.iter().rfind(|(_, names)| has(names)).map(|(role, _)| *role);
        let unit = |role: Role| {
            // A heading may be in any case, but `Mb` and `MB` differ.
            let scale = |word: &&str| {
                role.scale(word)
                    .or_else(|| role.scale(&word.to_lowercase()).filter(|_| role != Role::Rate))
            };
            words.iter().rev().find_map(scale)
        };
        let role = match (named, &words[..]) {
            (Some(Role::Time) | None, _) if unit(Role::Rate).is_some() || has(RATE_NAMES) => {
                Role::Rate
            }
            (None, [unit]) => return Self::in_unit(unit, may_be_time),
            (role, _) => role?,
        };
        Some(Self { role, unit: unit(role) })
    }
}

impl Layout {
    /// Units with commas between, where `-` is a column to skip, and then perhaps `every TIME`.
    /// Each unit may instead be `HEADING=UNIT`.
    pub fn given(format: &str, headings: &[&str]) -> Parsed<Self> {
        let (entries, every) = entries_of(format)?;
        let mut layout = Self { every, ..Self::default() };
        for (place, &(name, unit)) in entries.iter().enumerate() {
            let may_be_time = every.is_none() && entries.len() > 1 && !layout.has(Role::Time);
            let column = Column::in_unit(unit, may_be_time);
            if column.is_none() && unit != "-" {
                return Err(format!(
                    "{unit:?} is not a unit such as s, ms, mbit, kB/s or %, nor `-` for a column to skip"
                ));
            } else if name.is_some() != entries[0].0.is_some() {
                return Err("name every column, as in 'time=s,down=mbit', or none".into());
            }
            let place = name.map_or(Ok(place), |name| place_of(name, headings))?;
            layout.columns.resize(layout.columns.len().max(place + 1), None);
            if std::mem::replace(&mut layout.columns[place], column).is_some() {
                return Err("it names a column twice".into());
            }
        }
        Ok(layout)
    }

    pub fn has(&self, role: Role) -> bool {
        self.count(role) > 0
    }

    pub fn count(&self, role: Role) -> usize {
        self.columns.iter().flatten().filter(|column| column.role == role).count()
    }
}

/// A column's heading, if it is named, and its unit.
type Entry<'a> = (Option<&'a str>, &'a str);

fn entries_of(format: &str) -> Parsed<(Vec<Entry<'_>>, Option<Span>)> {
    let (entries, every) = match format.rsplit_once("every").filter(|(_, rest)| !rest.contains('='))
    {
        Some((entries, every)) => (entries, Some(quantity::span(every)?)),
        None => (format, None),
    };
    let entries = entries.split(',').map(str::trim).filter(|entry| !entry.is_empty());
    let entries = entries.map(|entry| match entry.rsplit_once('=') {
        Some((name, unit)) => (Some(name.trim()), unit.trim()),
        None => (None, entry),
    });
    Ok((entries.collect(), every))
}

/// The first heading that a format names.
pub fn first_name_in(format: &str) -> Option<&str> {
    entries_of(format).ok()?.0.first()?.0
}

fn place_of(name: &str, headings: &[&str]) -> Parsed<usize> {
    let mut places =
        (0..headings.len()).filter(|&place| headings[place].eq_ignore_ascii_case(name));
    match (places.next(), places.next()) {
        (Some(place), None) => Ok(place),
        (Some(_), Some(_)) => Err(format!("two columns are called {name:?}")),
        (None, _) => Err(format!("no column is called {name:?}; {}", list(headings))),
    }
}

pub fn list(headings: &[&str]) -> String {
    let names = Vec::from_iter(headings.iter().take(40).map(|name| super::errors::shown(name)));
    match names.concat().is_empty() {
        true => "the file has no header".into(),
        false => format!("its columns are {}", names.join(", ").escape_debug()),
    }
}
