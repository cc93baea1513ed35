//! Rate advice for QUIC: a port lowers the signal of the SCONE packets that leave by it.

use crate::net::keys::{Read, Section, value};
use crate::net::line;
use crate::net::units::Rate;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Advice {
    Fixed(Rate),
    /// Its line's rate, a trace's mean, or the rate that `auto` has found.
    OwnRate,
}

impl Advice {
    pub fn read(section: &mut Section<'_>, line: &line::Params) -> Read<Option<Self>> {
        let has_rate = line.mean_rate().is_some() || line.is_auto;
        section.or("scone", None, |value| match value::boolean(value) {
            Ok(true) if !has_rate => {
                Err("this port has no rate of its own: give one, such as \"3mbit\"".into())
            }
            Ok(is_on) => Ok(is_on.then_some(Self::OwnRate)),
            Err(_) => value::rate(value).map(|rate| Some(Self::Fixed(rate))),
        })
    }
}
