//! The stream table (Zhang, §5.3.2): two counters for each stream, used in turn.

use std::ops::Range;

use indexmap::IndexMap;
use indexmap::map::RawEntryApiV1;
use indexmap::map::raw_entry_v1::RawEntryMut;

use super::{Filter, FlowHasher};
use crate::net::latest::Latest;
use crate::net::units::{Span, Time};
use crate::net::wire::Flow;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    /// T_HPF.
    pub filter_period: Span,
    /// N.
    pub filter_threshold: u32,
    pub filter_size: usize,
    /// T_E.
    pub erase_period: Span,
    pub table_size: usize,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Count {
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Meter {
    pub current: Count,
    pub previous: Count,
}

/// What a packet does not need to touch.
struct Details<T> {
    key: Flow,
    entered: Time,
    extra: T,
}

impl Meter {
    pub fn mean_packet_len(&self) -> Option<f64> {
        let packets = self.current.packets + self.previous.packets;
        (packets > 0).then(|| (self.current.bytes + self.previous.bytes) as f64 / packets as f64)
    }
}

/// A stream's place in the table. It is good until the counters next switch.
pub struct Cursor {
    key: Flow,
    hash: u64,
    index: Option<usize>,
}

impl Cursor {
    pub fn is_known(&self) -> bool {
        self.index.is_some()
    }
}

/// The streams that passed the filter, each with a `T` of the caller's.
pub struct StreamTable<T> {
    params: Params,
    hasher: FlowHasher,
    latest_hash: Latest<Flow, u64>,
    filter: Filter,
    /// By their 64-bit keyed hashes, which two streams do not share. The order depends only on the
    /// traffic.
    streams: IndexMap<u64, Meter, ()>,
    /// In step with `streams`, but apart, so that more of those fit in the cache.
    details: Vec<Details<T>>,
    switched: Time,
    /// When the older counters began.
    counted_from: Time,
    overflows: u64,
}

impl<T: Default> StreamTable<T> {
    pub fn new(params: Params, seed: u64) -> Self {
        Self {
            params,
            hasher: FlowHasher::new(seed),
            latest_hash: Latest::default(),
            filter: Filter::new(params.filter_period, params.filter_threshold, params.filter_size),
            streams: IndexMap::with_hasher(()),
            details: Vec::new(),
            switched: Time::ZERO,
            counted_from: Time::ZERO,
            overflows: 0,
        }
    }

    /// Keeps the streams, even if there are more than a new size allows.
    pub fn reconfigure(&mut self, params: Params) {
        self.filter =
            Filter::new(params.filter_period, params.filter_threshold, params.filter_size);
        self.params = params;
    }

    pub fn find(&self, key: Flow) -> Cursor {
        let hash = self.latest_hash.get(&key, || self.hasher.hash(&key));
        let index = self.streams.raw_entry_v1().index_from_hash(hash, |other| *other == hash);
        Cursor { key, hash, index }
    }

    /// Counts a packet. Returns its stream, unless the filter still holds that back.
    #[inline]
    pub fn count(
        &mut self,
        cursor: &mut Cursor,
        now: Time,
        len: u16,
    ) -> Option<(&mut Meter, &mut T)> {
        if cursor.index.is_none() && self.filter.count(now, cursor.hash) {
            cursor.index = self.insert(cursor, now);
        }
        let stream = self.get_mut(cursor)?;
        stream.0.current.packets += 1;
        stream.0.current.bytes += u64::from(len);
        Some(stream)
    }

    pub fn get_mut(&mut self, cursor: &Cursor) -> Option<(&mut Meter, &mut T)> {
        let index = cursor.index?;
        Some((self.streams.get_index_mut(index)?.1, &mut self.details.get_mut(index)?.extra))
    }

    /// Switches counters if T_E has passed, and erases the silent streams that `keep` lets go.
    #[inline]
    pub fn switch_if_due(&mut self, now: Time, keep: impl Fn(&T) -> bool) -> bool {
        let period = self.params.erase_period;
        if now - self.switched < period {
            return false;
        }
        let periods = (now - self.switched).as_nanos() / period.as_nanos();
        self.counted_from = self.switched + period * (periods - 1);
        self.switched = self.counted_from + period;
        let (mut index, mut kept) = (0, 0);
        self.streams.retain(|_, meter| {
            let last = std::mem::take(&mut meter.current);
            meter.previous = if periods == 1 { last } else { Count::default() };
            let stays = meter.previous.packets > 0 || keep(&self.details[index].extra);
            if stays && kept < index {
                self.details.swap(kept, index);
            }
            (index, kept) = (index + 1, kept + usize::from(stays));
            stays
        });
        self.details.truncate(kept);
        true
    }

    pub fn overflows(&self) -> u64 {
        self.overflows
    }

    pub fn len(&self) -> usize {
        self.streams.len()
    }

    /// The streams at some places in the table, each with its bytes per second over both counters.
    /// A stream only ever moves to a lower place.
    pub fn rates_at(
        &self,
        now: Time,
        places: Range<usize>,
    ) -> impl Iterator<Item = (Flow, f64, &T)> {
        self.streams[places.clone()].values().zip(&self.details[places]).map(
            move |(meter, Details { key, entered, extra })| {
                // A stream just entered has too short a past to divide by.
                let span = (now - self.counted_from.max(*entered)).max(self.params.filter_period);
                (
                    *key,
                    (meter.current.bytes + meter.previous.bytes) as f64 / span.as_secs_f64(),
                    extra,
                )
            },
        )
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&mut Meter, &mut T)> {
        self.streams.values_mut().zip(self.details.iter_mut().map(|details| &mut details.extra))
    }

    fn insert(&mut self, cursor: &Cursor, now: Time) -> Option<usize> {
        if self.streams.len() >= self.params.table_size {
            self.overflows += 1;
            return None;
        }
        let index = self.streams.len();
        if let RawEntryMut::Vacant(entry) =
            self.streams.raw_entry_mut_v1().from_hash(cursor.hash, |_| false)
        {
            entry.insert_hashed_nocheck(cursor.hash, cursor.hash, Meter::default());
            self.details.push(Details { key: cursor.key, entered: now, extra: T::default() });
        }
        Some(index)
    }
}
