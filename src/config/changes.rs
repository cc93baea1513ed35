//! `[[change]]`: new values for ports' keys, at set times.

use anyhow::Result;

use super::Document;
use crate::net::keys::{KeyError, Read, Section, Settings, value};
use crate::net::units::Span;

const MOST_CHANGES: usize = 1000;

#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    pub at: Span,
    pub settings: Settings,
}

pub fn read(root: &mut Section<'_>) -> Read<Vec<Change>> {
    let mut earliest = Span::ZERO;
    root.listed_tables("change", MOST_CHANGES, |change| {
        let at = change.require("at", value::span(Span::ZERO..=Span::secs(400 * 86_400)))?;
        if at < std::mem::replace(&mut earliest, at) {
            return Err(change.fault("at", "is earlier than the change before it"));
        }
        let settings = change.rest();
        match settings.iter().find(|(key, _)| !key.starts_with("port.")) {
            Some((key, _)) => {
                Err(change.fault(key, "only a port's keys can change, such as `port.NAME.rate`"))
            }
            None if settings.is_empty() => Err(change.whole_fault("changes nothing")),
            None => Ok(Change { at, settings }),
        }
    })
}

/// What `read` makes of the document after each change in turn. An error names the change.
pub fn play<T>(
    document: &Document,
    changes: &[Change],
    mut read: impl FnMut(&Document) -> Result<T>,
) -> Result<Vec<T>> {
    let mut changed = document.clone();
    let play_one = |(change, number): (&Change, usize)| {
        let result = changed.change_all(&change.settings).and_then(|()| read(&changed));
        result.map_err(|error| {
            document.error(&KeyError::new(&["change", &number.to_string()], format!("{error:#}")))
        })
    };
    changes.iter().zip(1..).map(play_one).collect()
}
