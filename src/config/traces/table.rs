//! Traces that are tables of numbers: a spreadsheet's, Pensieve's, LeoReplayer's and TheaterQ's.

use super::cells::{DECIMAL_COMMAS, Separator, clock_time, explain, is_missing, is_unit};
use super::columns::{Column, Dialect, Layout, Role, list};
use super::errors::{advice, shown};
use super::reader::Reader;
use super::rows::Rows;
use crate::net::keys::value::Parsed;
use crate::net::line::keys::TraceKind;
use crate::net::units::Span;

const PENSIEVE: [Option<Column>; 2] = [Column::of(Role::Time, 1.0), Column::of(Role::Rate, 1e6)];
/// A table with larger numbers is more likely in milliseconds, or in kbit/s.
const PENSIEVE_LONGEST_STEP: f64 = 60.0;
const PENSIEVE_FASTEST: f64 = 1000.0;
/// After a `#`, these are a cell that went wrong, and no comment.
const SPREADSHEET_ERRORS: [&str; 7] = ["N/A", "DIV/0!", "VALUE!", "REF!", "NAME?", "NUM!", "NULL!"];
const LEO_STEP: Span = Span::millis(10);
const THEATERQ: [Option<Column>; 5] = [
    Column::of(Role::Duration, 1e-6),
    Column::of(Role::Delay, 1e-9),
    Column::of(Role::Rate, 1.0),
    Column::of(Role::Loss, 1.0 / u32::MAX as f64),
    Column::of(Role::Limit, 1.0),
];

const THEATERQ_EXTENDED: [Option<Column>; 10] = [
    THEATERQ[0],
    THEATERQ[1],
    Column::of(Role::Unplayed("jitter"), 1.0),
    THEATERQ[2],
    THEATERQ[3],
    THEATERQ[4],
    Column::of(Role::Unplayed("duplicates"), 1.0),
    None,
    Column::of(Role::Unplayed("routes, which keep packets in order"), 1.0),
    Column::of(Role::Unplayed("separate queues"), 1.0),
];

pub struct Table<'a> {
    text: &'a str,
    separator: Separator,
    headings: Vec<&'a str>,
    /// The first row, and the number of its line.
    first: Vec<&'a str>,
    start: usize,
}

impl<'a> Table<'a> {
    /// It starts at the first line that is mostly numbers, or that follows one with the heading
    /// `name`. The line before is its header.
    pub fn find(text: &'a str, name: Option<&str>) -> Option<Self> {
        let mut follows_name = false;
        let (mut header, mut first) = ("", Vec::new());
        for (line, start) in lines(text) {
            let separator = Separator::of(line);
            separator.split(line, is_unit, &mut first);
            let numbers = first.iter().filter(|cell| separator.number(cell).is_some()).count();
            // A first row with one bad cell of two must not pass for a header.
            let starts_well =
                || separator.number(first[0]).is_some() || clock_time(first[0]).is_some();
            let is_row =
                numbers > 0 && (follows_name || starts_well() || 2 * numbers >= first.len());
            if is_row || first.len() == 1 && is_missing(first[0]) {
                let mut headings = Vec::new();
                let header_separator =
                    if first.len() == 1 { Separator::Sign('\n') } else { separator };
                header_separator.split(header, |rest| rest.starts_with(['(', '[']), &mut headings);
                return Some(Self { text, separator, headings, first, start });
            }
            header = line;
            follows_name =
                name.is_some_and(|name| first.iter().any(|it| it.eq_ignore_ascii_case(name)));
        }
        None
    }

    pub fn is_one_bare_column(&self) -> bool {
        self.first.len() == 1 && self.described().columns == [None]
    }

    pub fn read(&self, wanted: TraceKind, format: Option<&str>) -> Parsed<Rows> {
        let (layout, warnings) =
            self.layout(wanted, format).map_err(|cause| format!("{}: {cause}", self.start))?;
        let mut reader = Reader::new(layout, self.separator, &warnings);
        let mut cells = Vec::new();
        for (line, number) in self.rows() {
            self.separator.split(line, is_unit, &mut cells);
            if cells.len() > self.first.len().max(self.headings.len()) {
                let hint = if self.separator == Separator::Sign(',') { DECIMAL_COMMAS } else { "" };
                let (own, first) = (cells.len(), self.first.len());
                let cause = format!("it has {own} cells, and the first row has {first}{hint}");
                return Err(format!("{number}: {cause}"));
            }
            if !cells.is_empty() {
                reader.add(&cells).map_err(|cause| format!("{number}: {cause}"))?;
            }
        }
        reader.finish(wanted)
    }

    fn rows(&self) -> impl Iterator<Item = (&'a str, usize)> {
        lines(self.text).skip_while(|(_, number)| *number < self.start)
    }

    /// Also gives warnings.
    fn layout(&self, wanted: TraceKind, format: Option<&str>) -> Parsed<(Layout, Vec<String>)> {
        let mut layout = format
            .map(|format| Layout::given(format, &self.headings))
            .transpose()
            .map_err(|cause| format!("the format: {cause}"))?
            .unwrap_or_default();
        let mut warnings = self.overruled_by(&layout);
        if layout.columns.is_empty() {
            let found = self.conventional(wanted).unwrap_or_else(|| self.described());
            layout = Layout { every: layout.every.or(found.every), ..found };
        }
        let has_times = layout.has(Role::Time) || layout.has(Role::Duration);
        let is_before_unit = |&place: &usize| {
            layout.columns[place]
                .is_some_and(|column| column.role.scale(self.unit_after(place)).is_some())
        };
        layout.before_units = (0..layout.columns.len()).filter(is_before_unit).collect();
        if !has_times
            && layout.every.is_none()
            && self.first.len() == 2
            && layout.before_units == [0]
        {
            layout.every = Some(Span::secs(1));
            warnings.push("it has no times, so each row holds for a second, as iperf's do; a format such as 'every 500ms' changes that".into());
        }
        let described =
            if format.is_some() { layout.columns.len() } else { 0 }.max(self.headings.len());
        let may_be_split = self.may_have_split_numbers(described);
        warnings.extend(
            may_be_split
                .then(|| format!("its rows have more cells than it has columns{DECIMAL_COMMAS}")),
        );
        if let Some(cell) = self.first.iter().find(|cell| self.has_split_number(cell)) {
            return Err(explain(cell));
        }
        let roles = [Role::Time, Role::Duration, Role::Rate, Role::Delay, Role::Loss];
        let cause = if layout.columns.iter().all(Option::is_none) {
            "these numbers have no units, and none is guessed"
        } else if layout.columns.iter().flatten().any(|column| column.unit.is_none()) {
            "a column has no unit, and none is guessed"
        } else if roles.into_iter().any(|role| layout.count(role) > 1)
            || layout.has(Role::Time) && layout.has(Role::Duration)
        {
            "two columns could be the same thing"
        } else if has_times && layout.every.is_some() {
            "it has a column of times, and also `every`"
        } else if !has_times && layout.every.is_none() {
            "nothing says how long each row holds"
        } else {
            return Ok((layout, warnings));
        };
        let by_name = (self.headings.len() > 2).then(|| {
            format!(
                ". Columns can be named too, as in 'TIME=s,VALUE=UNIT'; {}",
                list(&self.headings)
            )
        });
        Err(format!("{cause}: {}{}", advice(wanted), by_name.unwrap_or_default()))
    }

    /// Whether the first row has only digits beyond its `described` columns.
    fn may_have_split_numbers(&self, described: usize) -> bool {
        let is_whole = |cell: &&str| cell.parse::<u64>().is_ok();
        self.separator == Separator::Sign(',')
            && (described + 1..=2 * described).contains(&self.first.len())
            && self.first.iter().all(is_whole)
    }

    /// As `0 4` in `0 4,5`.
    fn has_split_number(&self, cell: &str) -> bool {
        let is_number = |word: &str| word.parse::<f64>().is_ok();
        self.separator == Separator::Sign(',')
            && self.headings.len() <= 1
            && cell
                .split_once(' ')
                .is_some_and(|(one, other)| is_number(one) && is_number(other.trim()))
    }

    /// A unit in a cell holds in any case, but a format goes before the header.
    fn overruled_by(&self, given: &Layout) -> Vec<String> {
        let differs = |(given, heading): (&Option<Column>, &&str)| {
            let (given, own) = ((*given)?, Column::headed(heading, true)?);
            let is_time = |role| matches!(role, Role::Time | Role::Duration | Role::Delay);
            let is_alike = given.role == own.role || is_time(given.role) && is_time(own.role);
            (!is_alike || own.unit? != given.unit?).then_some(own.unit?)?;
            Some(format!("the format overrules the unit in the heading {:?}", shown(heading)))
        };
        given.columns.iter().zip(&self.headings).filter_map(differs).collect()
    }

    /// The next cell of the first row, if this one is a bare number.
    fn unit_after(&self, place: usize) -> &str {
        match self.first.get(place..place + 2) {
            Some([cell, next])
                if matches!(self.separator.number(cell), Some((_, "")))
                    && next.starts_with(char::is_alphabetic) =>
            {
                next
            }
            _ => "",
        }
    }

    /// By the header, and by the units in the first row.
    fn described(&self) -> Layout {
        let column = |(place, cell): (usize, &&str)| {
            let may_be_time = place == 0 && self.first.len() > 1;
            let unit = match self.separator.number(cell) {
                Some((_, "")) => self.unit_after(place),
                Some((_, unit)) => unit,
                None => "",
            };
            // A time and its unit alone are a delay.
            let may_be_time = may_be_time && (self.first.len() > 2 || unit != self.first[1]);
            match self.headings.get(place).and_then(|heading| Column::headed(heading, may_be_time))
            {
                Some(Column { role: Role::Time, .. }) if clock_time(cell).is_some() => {
                    Column::of(Role::Time, 1.0)
                }
                None if may_be_time && clock_time(cell).is_some() => Column::of(Role::Time, 1.0),
                Some(Column { role, unit: headed }) => {
                    Some(Column { role, unit: role.scale(unit).or(headed) })
                }
                None if self.headings.len() > 1 && Role::Rate.scale(unit).is_none() => None,
                None => Column::in_unit(unit, may_be_time),
            }
        };
        Layout { columns: self.first.iter().enumerate().map(column).collect(), ..Layout::default() }
    }

    /// The formats whose units are known by their shape.
    fn conventional(&self, wanted: TraceKind) -> Option<Layout> {
        let described = self.described();
        let is_bare = described.columns.iter().all(Option::is_none)
            && self.first.iter().all(|cell| {
                matches!(self.separator.number(cell), Some((_, ""))) || is_missing(cell)
            });
        let has_limit =
            self.headings.last().is_some_and(|last| last.to_lowercase().contains("limit"));
        let is_whole = self.first.iter().all(|cell| cell.parse::<u64>().is_ok() || *cell == "-1");
        let (columns, every, dialect) = match (self.first.len(), wanted, self.separator) {
            (1, TraceKind::Delay, _) if is_bare => {
                (vec![Column::of(Role::Delay, 1e-3)], Some(LEO_STEP), Dialect::Plain)
            }
            (2, TraceKind::Rate, Separator::Sign('\t') | Separator::Spaces)
                if is_bare && self.fits_pensieve() =>
            {
                (PENSIEVE.into(), None, Dialect::Pensieve)
            }
            (5, _, Separator::Sign(',' | ';')) if is_whole && (is_bare || has_limit) => {
                (THEATERQ.into(), None, Dialect::TheaterQ)
            }
            (10, _, Separator::Sign(',' | ';'))
                if is_whole
                    && (is_bare || self.has_heading("limit") && self.has_heading("dup")) =>
            {
                (THEATERQ_EXTENDED.into(), None, Dialect::TheaterQ)
            }
            _ => return None,
        };
        Some(Layout { columns, every, dialect, ..Layout::default() })
    }

    fn has_heading(&self, word: &str) -> bool {
        self.headings.iter().any(|heading| heading.to_lowercase().contains(word))
    }

    fn fits_pensieve(&self) -> bool {
        let pair = |(line, _): (&str, usize)| {
            let mut numbers =
                line.split_whitespace().map(|word| Some(self.separator.number(word)?.0));
            Some((numbers.next()??, numbers.next()??))
        };
        let start: Vec<(f64, f64)> = self.rows().take(1000).filter_map(pair).collect();
        let span = start.last().zip(start.first()).map_or(0.0, |(last, first)| last.0 - first.0);
        span <= PENSIEVE_LONGEST_STEP * (start.len() as f64 - 1.0)
            && !start.iter().any(|(_, rate)| *rate >= PENSIEVE_FASTEST)
    }
}

/// Those that hold anything but a comment, each with its number.
fn lines(text: &str) -> impl Iterator<Item = (&str, usize)> {
    let bare = text.lines().map(|line| without_comment(line).trim());
    bare.zip(1..).filter(|(line, _)| line.contains(char::is_alphanumeric))
}

fn without_comment(line: &str) -> &str {
    match line.split_once('#') {
        Some((before, rest)) if !SPREADSHEET_ERRORS.iter().any(|error| rest.starts_with(error)) => {
            before
        }
        _ => line,
    }
}
