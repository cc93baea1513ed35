//! A line of a table as its cells, and a cell as a number and a unit.

use jiff::Timestamp;
use jiff::civil::{DateTime, Time};

#[derive(Clone, Copy, PartialEq)]
pub enum Separator {
    Sign(char),
    Spaces,
}

impl Separator {
    pub fn of(line: &str) -> Self {
        ['\t', ';', ',', '|']
            .into_iter()
            .find(|sign| line.contains(*sign))
            .map_or(Self::Spaces, Self::Sign)
    }

    /// Between spaces, a word that `joins` is part of the cell before it, as a unit is.
    pub fn split<'a>(self, line: &'a str, joins: fn(&str) -> bool, cells: &mut Vec<&'a str>) {
        cells.clear();
        let (mut start, mut is_quoted, mut last) = (0, false, ' ');
        for (at, letter) in line.char_indices() {
            let ends = match self {
                Self::Sign(sign) => letter == sign,
                Self::Spaces => {
                    at > 0 && last.is_whitespace() && !letter.is_whitespace() && !joins(&line[at..])
                }
            };
            if ends && !is_quoted {
                cells.push(bare(&line[start..at]));
                start = at + usize::from(self != Self::Spaces);
            }
            (is_quoted, last) = (is_quoted != (letter == '"'), letter);
        }
        cells.push(bare(&line[start..]));
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    }

    /// A comma is a decimal point between semicolons, and between tabs if it cannot be for thousands.
    pub fn number(self, cell: &str) -> Option<(f64, &str)> {
        let finite = |digits: &str| digits.parse().ok().filter(|number: &f64| number.is_finite());
        if let Some(number) = finite(cell) {
            return Some((number, ""));
        }
        let (digits, unit) = cell.split_at(cell.find(starts_unit).unwrap_or(cell.len()));
        let number = match self {
            Self::Sign('\t')
                if digits
                    .trim()
                    .split_once(',')
                    .is_some_and(|(whole, rest)| whole != "0" && rest.len() == 3) =>
            {
                None
            }
            Self::Sign(';' | '\t') => finite(&digits.trim().replace(',', ".")),
            _ => finite(digits.trim()),
        };
        Some((number?, unit))
    }
}

/// A date and a time, or a time of day, in seconds.
pub fn clock_time(cell: &str) -> Option<f64> {
    let civil = || {
        let in_form = |form| DateTime::strptime(form, cell).ok();
        let others = || ["%Y.%m.%d_%H.%M.%S", "%Y/%m/%d %H:%M:%S%.f"].into_iter().find_map(in_form);
        // With no colon, it is a bare date or a number.
        cell.parse::<DateTime>().ok().filter(|_| cell.contains(':')).or_else(others)
    };
    let of_day = || {
        let time = Time::strptime("%H:%M:%S%.f", cell).ok()?;
        Some(time.duration_since(Time::midnight()))
    };
    let since = (cell.parse::<Timestamp>().ok().map(Timestamp::as_duration))
        .or_else(|| Some(civil()?.duration_since(jiff::civil::date(1970, 1, 1).into())))
        .or_else(of_day);
    since.map(|since| since.as_secs_f64())
}

/// Whether a cell says that it has no value.
pub fn is_missing(cell: &str) -> bool {
    ["n/a", "na", "nan", "null", "none"].iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// Whether the first word of `rest` could be a unit.
pub fn is_unit(rest: &str) -> bool {
    rest.starts_with(starts_unit) && !rest.split_whitespace().next().is_some_and(is_missing)
}

/// Why a cell is no number.
pub fn explain(cell: &str) -> String {
    let digits = |letter: char| letter.is_ascii_digit() || " ,.".contains(letter);
    let hint = match cell {
        _ if cell.is_empty() || is_missing(cell) => ": give the row a value, or take it out",
        _ if cell.chars().all(digits) && cell.contains([' ', ',']) => DECIMAL_COMMAS,
        _ => "",
    };
    format!("{:?} is not a number{hint}", super::errors::shown(cell))
}

pub const DECIMAL_COMMAS: &str = ". If its commas are decimal points, write them as full stops";

pub fn starts_unit(letter: char) -> bool {
    letter.is_alphabetic() || letter == '%'
}

fn bare(cell: &str) -> &str {
    cell.trim_matches(|letter: char| letter.is_whitespace() || letter == '"')
}
