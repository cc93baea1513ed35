//! The keys of `[port.NAME.auto]`.

use crate::net::keys::{Read, Section, value};
use crate::net::units::Rate;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub max_rate: Option<Rate>,
    /// Whether it only measures, and leaves every packet as it is.
    pub observes: bool,
    pub share_by: ShareBy,
}

/// Who has an equal share of the line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ShareBy {
    Flow,
    Source,
    Destination,
}

impl Params {
    /// They are let be in a port that has a rate, so that `rate` can change alone.
    pub fn read(keys: &mut Section<'_>, is_auto: bool) -> Read<Option<Self>> {
        let sharers = [
            ("flow", ShareBy::Flow),
            ("source", ShareBy::Source),
            ("destination", ShareBy::Destination),
        ];
        let params = Self {
            max_rate: keys.or("max_rate", None, value::unless("none", value::rate))?,
            observes: keys.or("observe", false, value::boolean)?,
            share_by: keys.or("share_by", ShareBy::Flow, value::choice(&sharers))?,
        };
        if params.observes && params.max_rate.is_some() {
            keys.warn("max_rate", "has no effect on a port that only observes");
        }
        for key in ["max_rate", "observe", "share_by"] {
            if !is_auto && keys.has(key) {
                keys.warn(key, "has no effect without rate = \"auto\"");
            }
        }
        Ok(is_auto.then_some(params))
    }
}
