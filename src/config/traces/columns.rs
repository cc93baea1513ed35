//! What a table's columns are: as the user says, or as its header and its cells do.

use crate::keys::quantity;
use crate::keys::value::Parsed;
use crate::units::Span;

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
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Dialect {
    #[default]
    Plain,
    /// A row's time is when it ends.
    Pensieve,
    TheaterQ,
}

const NAMES: [(Role, &[&str]); 4] = [
    (
        Role::Time,
        &[
            "t",
            "ts",
            "time",
            "timestamp",
            "elapsed",
            "offset",
            "start",
            "second",
            "seconds",
            "sec",
            "secs",
        ],
    ),
    (Role::Duration, &["duration", "keep"]),
    (Role::Delay, &["delay", "latency", "owd"]),
    (Role::Loss, &["loss"]),
];
const RATE_NAMES: [&str; 8] =
    ["rate", "bitrate", "bw", "bandwidth", "throughput", "goodput", "capacity", "speed"];

impl Role {
    /// What one of `unit` comes to, if it is a unit of this.
    pub fn scale(self, unit: &str) -> Option<f64> {
        let unit = match unit {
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
        let has =
            |names: &[&str]| words.iter().any(|word| names.contains(&word.to_lowercase().as_str()));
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
            (Some(Role::Time) | None, _) if unit(Role::Rate).is_some() || has(&RATE_NAMES) => {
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
    pub fn given(format: &str) -> Parsed<Self> {
        let (units, every) = match format.split_once("every") {
            Some((units, every)) => (units, Some(quantity::span(every)?)),
            None => (format, None),
        };
        let mut layout = Self { every, ..Self::default() };
        let units: Vec<&str> =
            units.split(',').map(str::trim).filter(|unit| !unit.is_empty()).collect();
        for &unit in &units {
            let may_be_time = every.is_none() && units.len() > 1 && !layout.has(Role::Time);
            let column = Column::in_unit(unit, may_be_time);
            if column.is_none() && unit != "-" {
                return Err(format!(
                    "{unit:?} is not a unit such as s, ms, mbit, kB/s or %, nor `-` for a column to skip"
                ));
            }
            layout.columns.push(column);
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
