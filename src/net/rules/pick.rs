//! Which of the packets that match a rule it acts on.

use std::ops::RangeInclusive;

use rand::RngExt;
use rand_pcg::Pcg64Mcg;
use toml::Value;

use crate::net::keys::quantity;
use crate::net::keys::value::{self, Parsed};

#[derive(Clone, Debug, PartialEq)]
pub enum Pick {
    /// Counting from 1, in order, and with no overlap.
    Numbered(Vec<RangeInclusive<u64>>),
    Share(f64),
}

impl Pick {
    /// `true`, a percentage, or numbers and ranges in a list or with commas between.
    pub fn read(value: &Value) -> Parsed<Self> {
        if let Value::Boolean(all) = value::unquoted(value) {
            return Ok(Self::Share(u8::from(all).into()));
        }
        if let Some(share) = value.as_str().filter(|text| text.contains('%')) {
            return quantity::percentage(share).map(Self::Share);
        }
        let texts =
            value::list(|item| Ok(item.as_str().map_or_else(|| item.to_string(), String::from)))(
                value,
            )?;
        let mut ranges: Vec<_> =
            texts.iter().flat_map(|text| text.split(',')).map(range).collect::<Parsed<_>>()?;
        ranges.sort_by_key(|range| *range.start());
        ranges.dedup_by(|next, kept| {
            let overlaps = next.start() <= kept.end();
            if overlaps {
                *kept = *kept.start()..=*kept.end().max(next.end());
            }
            overlaps
        });
        Ok(Self::Numbered(ranges))
    }

    /// The number at which its last range begins.
    pub fn last_start(&self) -> u64 {
        match self {
            Self::Numbered(ranges) => ranges.last().map_or(1, |range| *range.start()),
            Self::Share(_) => 1,
        }
    }
}

fn range(text: &str) -> Parsed<RangeInclusive<u64>> {
    let (first, last) = text.split_once("..").unwrap_or((text, text));
    match (
        first.trim().parse(),
        if last.trim().is_empty() { Ok(u64::MAX) } else { last.trim().parse() },
    ) {
        (Ok(0), _) => Err("packets are counted from 1".into()),
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err(format!(
            "{:?} is not a packet's number, a range such as 5..7, or a share such as 1%",
            text.trim()
        )),
    }
}

#[derive(Default)]
pub struct Picker {
    in_a_row: u32,
}

impl Picker {
    pub fn picks(
        &mut self,
        pick: &Pick,
        number: u64,
        most_in_a_row: u32,
        random: &mut Pcg64Mcg,
    ) -> bool {
        let is_chosen = match pick {
            Pick::Share(share) => random.random::<f64>() < *share,
            Pick::Numbered(ranges) => {
                let next = ranges.partition_point(|range| *range.end() < number);
                ranges.get(next).is_some_and(|range| range.contains(&number))
            }
        };
        let is_picked = is_chosen && self.in_a_row < most_in_a_row;
        self.in_a_row = if is_picked { (self.in_a_row + 1).min(u32::MAX - 1) } else { 0 };
        is_picked
    }
}
