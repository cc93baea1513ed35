//! A table's rows of cells, as values and how long each holds.

use super::cells::{Separator, clock_time, explain};
use super::columns::{Column, Dialect, Layout, Role};
use super::errors::shown;
use super::rows::{FASTEST, Rows};
use crate::net::keys::value::Parsed;
use crate::net::line::keys::TraceKind;
use crate::net::units::Span;

pub struct Reader<'a> {
    layout: Layout,
    separator: Separator,
    rows: Rows,
    /// As it was written, and from the first.
    last_time: Option<(f64, Span)>,
    /// Reading a unit is slow, and it seldom changes.
    last_unit: Option<(&'a str, Role, f64)>,
}

impl<'a> Reader<'a> {
    pub fn new(layout: Layout, separator: Separator, warnings: &[String]) -> Self {
        let mut rows = Rows::default();
        warnings.iter().for_each(|warning| rows.warn(warning));
        Self { layout, separator, rows, last_time: None, last_unit: None }
    }

    pub fn finish(mut self, wanted: TraceKind) -> Parsed<Rows> {
        let rates = self.rows.rates_mut();
        if self.layout.dialect == Dialect::TheaterQ
            && wanted == TraceKind::Rate
            && rates.contains(&0)
        {
            let taken_as = match rates.iter().all(|&rate| rate == 0) {
                true => {
                    rates.fill(FASTEST as u64);
                    "every rate is 0, so that is taken to be unlimited"
                }
                false => "a rate of 0 stalls the line",
            };
            self.rows.warn(format!(
                "{taken_as}. In TheaterQ 0 stalls and -1 is unlimited, but 0 was unlimited before March 2026"
            ));
        }
        if self.layout.dialect == Dialect::Pensieve && self.rows.last_duration().is_some() {
            self.rows.forget_first_rate();
        } else if self.last_time.is_some() {
            self.rows.add_duration(self.rows.last_duration().unwrap_or(Span::secs(1)))?;
        }
        Ok(self.rows)
    }

    pub fn add(&mut self, cells: &[&'a str]) -> Parsed<()> {
        let is_theaterq = self.layout.dialect == Dialect::TheaterQ;
        if is_theaterq && cells[0].starts_with(char::is_alphabetic) {
            self.rows
                .warn("lines that start with a letter are left out, as TheaterQ leaves them out");
            return Ok(());
        }
        self.layout.every.map(|every| self.rows.add_duration(every)).transpose()?;
        for place in 0..self.layout.columns.len() {
            let Some(column) = self.layout.columns[place] else { continue };
            let cell = cells
                .get(place)
                .ok_or_else(|| format!("it has no cell in column {}", place + 1))?;
            let unit = match self.layout.before_units.contains(&place) {
                true => Some(*cells.get(place + 1).ok_or("it has no unit")?),
                false => None,
            };
            match (column.role, self.value(cell, unit, column)?) {
                (Role::Time, seconds) => self.add_time(seconds)?,
                (Role::Duration, ..0.0) => return Err("a duration is negative".into()),
                (Role::Duration, seconds) => {
                    self.rows.add_duration(Span::from_secs_f64(seconds))?
                }
                (Role::Rate, -1.0) if is_theaterq => self.rows.add_rate(FASTEST)?,
                (Role::Unplayed(_), 0.0) => {}
                (Role::Unplayed(what), _) => {
                    self.rows.warn(format!("knee does not play its {what}"))
                }
                // A limit of zero is none at all.
                (Role::Limit, ..1.0) => self.rows.add_limit(u32::MAX),
                (Role::Limit, packets) => self.rows.add_limit(packets as u32),
                (Role::Rate, rate) => self.rows.add_rate(rate)?,
                (Role::Delay, seconds) => self.rows.add_delay(seconds)?,
                (Role::Loss, share) => self.rows.add_loss(share)?,
            }
        }
        Ok(())
    }

    fn value(&mut self, cell: &'a str, next_cell: Option<&'a str>, column: Column) -> Parsed<f64> {
        let Column { role, unit: usual } = column;
        if role == Role::Time
            && self.separator.number(cell).is_none()
            && let Some(seconds) = clock_time(cell)
        {
            return Ok(seconds);
        }
        let (number, unit) = self.separator.number(cell).ok_or_else(|| explain(cell))?;
        let unit = next_cell.filter(|_| unit.is_empty()).unwrap_or(unit);
        let scale = match self.last_unit {
            _ if unit.is_empty() => usual,
            Some((last, its_role, scale)) if (last, its_role) == (unit, role) => Some(scale),
            _ => role.scale(unit).inspect(|&scale| self.last_unit = Some((unit, role, scale))),
        };
        Ok(number
            * scale.ok_or_else(|| format!("{:?} is not a unit for its column", shown(unit)))?)
    }

    /// A row holds until the next one's time.
    fn add_time(&mut self, seconds: f64) -> Parsed<()> {
        let (first, last) = self.last_time.unwrap_or((seconds, Span::ZERO));
        let since = Span::from_secs_f64(seconds - first);
        if seconds < first || since < last {
            return Err("its time is before that of the row above".into());
        }
        self.last_time
            .replace((first, since))
            .map_or(Ok(()), |_| self.rows.add_duration(since - last))
    }
}
