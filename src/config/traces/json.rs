//! Traces in JSON. No file is held as a tree of values, which would take thirty times its size.

use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, Error, SeqAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::net::keys::value::Parsed;

const LONGEST_VALUE: usize = 64 << 10;

/// Of a part of the file. serde would count its lines from that part's start.
pub fn parse<'a, T: Deserialize<'a>>(part: &'a RawValue) -> Parsed<T> {
    T::deserialize(part).map_err(without_place)
}

/// Of a part that is small.
pub fn tree(part: &RawValue) -> Parsed<Value> {
    if part.get().len() > LONGEST_VALUE {
        return Err(format!("one value may have {} kB", LONGEST_VALUE >> 10));
    }
    parse(part)
}

pub fn for_each<'a>(
    list: &'a RawValue,
    visit: impl FnMut(&'a RawValue) -> Parsed<()>,
) -> Parsed<()> {
    struct Each<F>(F);

    impl<'a, F: FnMut(&'a RawValue) -> Parsed<()>> Visitor<'a> for Each<F> {
        type Value = ();

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list")
        }

        fn visit_seq<A: SeqAccess<'a>>(mut self, mut items: A) -> Result<(), A::Error> {
            while let Some(item) = items.next_element()? {
                self.0(item).map_err(A::Error::custom)?;
            }
            Ok(())
        }
    }

    list.deserialize_seq(Each(visit)).map_err(without_place)
}

fn without_place(error: serde_json::Error) -> String {
    let text = error.to_string();
    text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause).chars().take(200).collect()
}
