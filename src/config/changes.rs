//! `[[change]]`: faults, and new values for the keys of ports and links, at set times.

use anyhow::Result;
use toml::Value;

use super::Document;
use super::fault::{self, Fault};
use crate::net::keys::{KeyError, Read, Section, Settings, value};
use crate::net::units::Span;

pub const MOST_CHANGES: usize = 1000;

#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    pub at: Span,
    pub settings: Settings,
}

pub fn read(root: &mut Section<'_>) -> Read<Vec<Change>> {
    let mut earliest = Span::ZERO;
    root.listed_tables("change", MOST_CHANGES, |change| {
        let at = change.require("at", value::span(Span::ZERO..=Span::LONGEST_RUN))?;
        if at < std::mem::replace(&mut earliest, at) {
            return Err(change.fault("at", "is earlier than the change before it"));
        }
        let settings = change.rest();
        Fault::among(&settings).map_err(|cause| change.fault(fault::KEY, cause))?;
        let can_change = |key: &str| key == fault::KEY || key.starts_with("port.") || key.starts_with("link.");
        match settings.iter().find(|(key, _)| !can_change(key)) {
            Some((key, _)) => Err(change.fault(
                key,
                "only a port's keys can change, such as `port.NAME.rate`, and a link's keys and `fault`",
            )),
            None if settings.is_empty() => Err(change.whole_fault("changes nothing")),
            None => Ok(Change { at, settings }),
        }
    })
}

/// A `fault` among the settings joins those in force, or heals them.
pub fn make(document: &mut Document, settings: &[(String, Value)]) -> Result<()> {
    let keys = Vec::from_iter(settings.iter().filter(|(key, _)| key != fault::KEY).cloned());
    document.change_all(&keys)?;
    Fault::among(settings)
        .map_err(anyhow::Error::msg)?
        .iter()
        .try_for_each(|it| it.add_to(document))
}

/// What `read` makes of the document after each change in turn. An error names the change.
pub fn play<T>(
    document: &Document,
    changes: &[Change],
    mut read: impl FnMut(&Document) -> Result<T>,
) -> Result<Vec<T>> {
    let mut changed = document.clone();
    let play_one = |(change, number): (&Change, usize)| {
        let result = make(&mut changed, &change.settings).and_then(|()| read(&changed));
        result.map_err(|error| {
            document.error(&KeyError::new(&["change", &number.to_string()], format!("{error:#}")))
        })
    };
    changes.iter().zip(1..).map(play_one).collect()
}
