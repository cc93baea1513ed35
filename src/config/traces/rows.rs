//! What every trace but Mahimahi's comes to: values, and how long each holds.

use std::sync::Arc;

use crate::net::keys::value::Parsed;
use crate::net::line::keys::TraceKind;
use crate::net::line::{Capacity, Measured, Rates, Steps, TraceFile};
use crate::net::units::Span;

pub const MOST_ROWS: usize = 10_000_000;
pub const FASTEST: f64 = 100e9;

/// A column is empty, or has a value for each row.
#[derive(Default)]
pub struct Rows {
    lasts: Vec<Span>,
    rates: Vec<u64>,
    delays: Vec<Span>,
    losses: Vec<u32>,
    limits: Vec<u32>,
    warnings: Vec<String>,
}

impl Rows {
    pub fn add_duration(&mut self, lasts: Span) -> Parsed<()> {
        self.lasts.push(lasts);
        (self.lasts.len() <= MOST_ROWS)
            .then_some(())
            .ok_or_else(|| format!("a trace may have {MOST_ROWS} rows"))
    }

    /// How far each column has come.
    pub fn mark(&self) -> [usize; 4] {
        [self.lasts.len(), self.rates.len(), self.delays.len(), self.losses.len()]
    }

    /// Adds the rows since a mark, of which there is at least one, so many more times.
    pub fn repeat_since(
        &mut self,
        [lasts, rates, delays, losses]: [usize; 4],
        times: u64,
    ) -> Parsed<()> {
        let ends = self.mark();
        for _ in 0..times {
            (lasts..ends[0]).try_for_each(|row| self.add_duration(self.lasts[row]))?;
            self.rates.extend_from_within(rates..ends[1]);
            self.delays.extend_from_within(delays..ends[2]);
            self.losses.extend_from_within(losses..ends[3]);
        }
        Ok(())
    }

    pub fn warn(&mut self, warning: impl AsRef<str>) {
        if !self.warnings.iter().any(|earlier| earlier == warning.as_ref()) {
            self.warnings.push(warning.as_ref().into());
        }
    }

    pub fn rates_mut(&mut self) -> &mut [u64] {
        &mut self.rates
    }

    pub fn last_duration(&self) -> Option<Span> {
        self.lasts.iter().copied().rfind(|lasts| *lasts > Span::ZERO)
    }

    pub fn add_rate(&mut self, bits_per_second: f64) -> Parsed<()> {
        self.rates.push(within(bits_per_second, FASTEST, "a rate", "100 Gbit/s")?.round() as u64);
        Ok(())
    }

    /// So that each rate takes the duration of the row before it.
    pub fn forget_first_rate(&mut self) {
        self.rates.remove(0);
    }

    pub fn add_delay(&mut self, seconds: f64) -> Parsed<()> {
        self.delays.push(Span::from_secs_f64(within(seconds, 3600.0, "a delay", "an hour")?));
        Ok(())
    }

    pub fn add_loss(&mut self, share: f64) -> Parsed<()> {
        self.losses
            .push((within(share, 1.0, "a loss", "100%")? * f64::from(u32::MAX)).round() as u32);
        Ok(())
    }

    pub fn add_limit(&mut self, packets: u32) {
        self.limits.push(packets);
    }

    pub fn finish(self, wanted: TraceKind) -> Parsed<TraceFile> {
        let held = [
            (TraceKind::Rate, self.rates.len()),
            (TraceKind::Delay, self.delays.len()),
            (TraceKind::Loss, self.losses.len()),
        ];
        let mut held = held.into_iter().filter(|(_, count)| *count > 0);
        if held.clone().any(|(_, count)| count != self.lasts.len()) {
            return Err("it mixes rates, delays and losses in one pattern".into());
        }
        match self.lasts.iter().fold(Span::ZERO, |sum, &lasts| sum + lasts) {
            Span::ZERO => return Err("it covers no time".into()),
            total if total > Span::LONGEST_RUN => {
                return Err("it lasts over 400 days: is the unit of time right?".into());
            }
            _ => {}
        }
        if !held.clone().any(|(kind, _)| kind == wanted) {
            let (key, other) = (wanted.keys()[0], held.next().map(|(kind, _)| kind.keys()[0]));
            let hint =
                other.map(|other| format!("; it would do for `{other}`")).unwrap_or_default();
            return Err(format!("it has no column for `{key}`{hint}"));
        }
        let capacity = match steps(&self.lasts, self.rates).map(Rates::new) {
            Some(None) if wanted == TraceKind::Rate => {
                return Err("its rate is zero throughout".into());
            }
            rates => {
                rates.flatten().map_or(Capacity::Unshaped, |rates| Capacity::Rates(rates.into()))
            }
        };
        let measured = Measured {
            delay: steps(&self.lasts, self.delays).map(Arc::new),
            loss: steps(&self.lasts, self.losses).map(Arc::new),
            limit: steps(&self.lasts, self.limits).map(Arc::new),
        };
        Ok(TraceFile { capacity, measured, warnings: self.warnings })
    }
}

fn steps<T: Copy + Ord>(lasts: &[Span], values: Vec<T>) -> Option<Steps<T>> {
    Steps::new(lasts.iter().copied().zip(values))
}

fn within(value: f64, most: f64, what: &str, limit: &str) -> Parsed<f64> {
    match value {
        ..0.0 => Err(format!("{what} is negative")),
        _ if value <= most => Ok(value),
        _ => Err(format!("{what} is over {limit}: is its unit right?")),
    }
}
