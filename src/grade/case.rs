//! A case: an ordinary scenario, with a `[grade]` table that says how to judge it.

use anyhow::{Result, ensure};

use super::figure::{self, Figure};
use super::measure::Measure;
use super::origin::{BOTTLENECK, Origin, SUBJECT};
use crate::config::Document;
use crate::config::scenario::{Driver, Scenario};
use crate::net::keys::{Read, Section, value};
use crate::net::units::{Rate, Span};

/// Every sample is kept in memory.
const LONGEST: Span = Span::secs(600);

pub struct Case {
    pub name: String,
    pub origin: Origin,
    pub document: Document,
    pub scenario: Scenario,
    pub rules: Criteria,
}

pub struct Criteria {
    pub is_quick: bool,
    /// A codepoint that the program must send, for the case to apply.
    pub needs: Option<Measure>,
    /// What the program must have reached on a roomy path.
    pub needs_rate: Rate,
    /// What it must have kept up there for a pass to count, if the case is about filling its line.
    pub fills_at: Option<Rate>,
    /// One sentence, with figures' names in braces.
    pub says: String,
    pub figures: Vec<Figure>,
}

impl Case {
    pub fn read(origin: Origin) -> Result<Self> {
        let document = origin.document()?;
        Self::of(origin, document)
    }

    pub fn of(origin: Origin, document: Document) -> Result<Self> {
        let scenario = Scenario::read(&document, Driver::Live)?;
        let name = match &origin {
            Origin::File(path) => path.file_stem().unwrap_or_default().to_string_lossy().into(),
            _ => document.name().to_owned(),
        };
        let read = |root: &mut Section<'_>| {
            let rules = root.table("grade", |keys| read_rules(keys, &scenario))?;
            root.rest();
            Ok(rules)
        };
        let fault = |cause: &str| format!("{}: {cause}", document.name());
        let mut links = scenario.topology.links.iter();
        ensure!(
            links.any(|link| link.port.name == BOTTLENECK && link.port.line.is_shaped()),
            fault("a case needs a port called `bottleneck`, with a rate")
        );
        ensure!(
            scenario.sources.iter().any(|source| source.table.starts_with(SUBJECT)),
            fault("a case needs a source called `subject`, whose place the program takes")
        );
        ensure!(scenario.duration <= LONGEST, fault("a case may last ten minutes at most"));
        ensure!(
            ["sweep", "variant", "seeds"].iter().all(|key| document.get(key).is_none()),
            fault("a case is one run, with no sweep or seeds")
        );
        Ok(Self { name, rules: document.read(read)?.0, origin, document, scenario })
    }
}

fn read_rules(keys: &mut Section<'_>, scenario: &Scenario) -> Read<Criteria> {
    let figures = figure::read_all(keys, scenario)?;
    if figures.is_empty() {
        return Err(keys.fault("figure", "a case needs at least one `[grade.figure.NAME]`"));
    }
    let each = figures.iter().map(|figure| format!("{0} was {{{0}}}", figure.name));
    let says =
        keys.or("says", format!("Its {}.", each.collect::<Vec<_>>().join(", ")), value::text)?;
    let mut named = says.split('{').skip(1).filter_map(|rest| Some(rest.split_once('}')?.0));
    if let Some(name) = named.find(|name| figures.iter().all(|figure| figure.name != *name)) {
        return Err(keys.fault("says", format!("there is no figure {name:?}")));
    }
    let bottleneck = scenario.topology.links.iter().find(|link| link.port.name == BOTTLENECK);
    let rate =
        bottleneck.and_then(|link| link.port.line.mean_rate()).map_or(0, Rate::as_bits_per_second);
    // The probe's own line carries 25 Mbit/s.
    let usual = Rate::bits_per_second((rate / 10 * 8).min(20_000_000));
    let filling = Rate::bits_per_second((rate / 20 * 21).min(20_000_000));
    Ok(Criteria {
        fills_at: keys.or("must_fill", false, value::boolean)?.then_some(filling),
        is_quick: keys.or("quick", false, value::boolean)?,
        needs: keys.get(
            "needs",
            value::choice(&[
                ("ect", Measure::Ect),
                ("ect1", Measure::Ect1),
                ("scone", Measure::Scone),
            ]),
        )?,
        needs_rate: keys.or("needs_rate", usual, value::rate)?,
        says,
        figures,
    })
}
