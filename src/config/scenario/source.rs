//! The keys of `[source.NAME]`.

use rand::RngExt;
use rand_pcg::Pcg64Mcg;

use super::LONGEST;
use crate::host;
use crate::host::keys::SMALLEST_PACKET;
use crate::host::transport::{receiver, sender};
use crate::keys::{Read, Section, value};
use crate::units::Span;

const MOST_SOURCES: usize = 10_000;

/// One flow. `R` stands for a router: its name as written, and then its index.
#[derive(Clone, Debug)]
pub struct Source<R = usize> {
    pub name: String,
    /// The table that it was written in, which may have stood for several.
    pub table: String,
    pub from: R,
    pub to: R,
    pub start: Span,
    pub stop: Span,
    /// On the way back to the source, for a round trip of its own.
    pub delay: Span,
    pub sizes: Sizes,
    pub sender: sender::Params,
    pub receiver: receiver::Params,
}

/// How packets' sizes are spread around the sender's `size`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sizes {
    Fixed,
    Uniform,
    Exponential,
}

impl Sizes {
    /// The spread is above the smallest packet, so that only `largest` can shift the mean.
    pub fn draw(self, mean: u16, largest: u16, random: &mut Pcg64Mcg) -> u16 {
        let factor = match self {
            Self::Fixed => return mean,
            Self::Uniform => 2.0 * random.random::<f64>(),
            Self::Exponential => -(1.0 - random.random::<f64>()).ln(),
        };
        let size = f64::from(SMALLEST_PACKET) + f64::from(mean - SMALLEST_PACKET) * factor;
        (size.round() as u16).min(largest)
    }
}

impl Source<String> {
    pub(super) fn between(self, from: usize, to: usize) -> Source {
        let Self { name, table, start, stop, delay, sizes, sender, receiver, .. } = self;
        Source { name, table, from, to, start, stop, delay, sizes, sender, receiver }
    }
}

pub fn read_all(root: &mut Section<'_>, duration: Span) -> Read<Vec<Source<String>>> {
    let mut sources = Vec::new();
    root.named_tables("source", MOST_SOURCES, |name, section| {
        let count = section.or("count", 1, value::integer(0..=MOST_SOURCES as u64))?;
        if sources.len() + count as usize > MOST_SOURCES {
            return Err(
                section.fault("count", format!("there may be {MOST_SOURCES} sources in all"))
            );
        }
        let stagger = section.or("stagger", Span::ZERO, time)?;
        let first = read_one(name, section, duration)?;
        let last_start = first.start + stagger * count.saturating_sub(1);
        if last_start >= first.stop {
            return Err(section.fault(
                "start",
                format!("a source would start at {last_start}, and the end is at {}", first.stop),
            ));
        }
        sources.extend((0..count).map(|index| Source {
            name: if count == 1 { name.into() } else { format!("{name}.{}", index + 1) },
            start: first.start + stagger * index,
            ..first.clone()
        }));
        Ok(())
    })?;
    Ok(sources)
}

fn read_one(name: &str, section: &mut Section<'_>, duration: Span) -> Read<Source<String>> {
    let sizes =
        [("fixed", Sizes::Fixed), ("uniform", Sizes::Uniform), ("exponential", Sizes::Exponential)];
    Ok(Source {
        name: name.into(),
        table: name.into(),
        from: section.require("from", value::text)?,
        to: section.require("to", value::text)?,
        start: section.or("start", Span::ZERO, time)?,
        stop: section.or("stop", duration, time)?.min(duration),
        delay: section.or("delay", Span::ZERO, value::span(Span::ZERO..=Span::secs(3600)))?,
        sizes: section.or("sizes", Sizes::Fixed, value::choice(&sizes))?,
        sender: host::keys::read_sender(section)?,
        receiver: host::keys::read_receiver(section)?,
    })
}

fn time(value: &toml::Value) -> value::Parsed<Span> {
    value::span(Span::ZERO..=LONGEST)(value)
}
