//! A bounded table with a row for each flow. A row keeps its place until another flow takes it.

use hashbrown::HashTable;

use super::FlowHasher;
use crate::net::latest::Latest;
use crate::net::wire::Flow;

pub type RowId = u16;

/// A flow's 64-bit keyed hash, which two flows do not share.
#[derive(Clone, Copy, PartialEq)]
pub struct FlowKey(u64);

/// One new flow looks through `SEARCH_LEN` rows for room. The next goes on from there.
pub struct FlowRows<T, const SEARCH_LEN: usize> {
    hasher: FlowHasher,
    latest: Latest<Flow, FlowKey>,
    index: HashTable<RowId>,
    rows: Vec<(FlowKey, T)>,
    next_searched: usize,
}

impl<T, const SEARCH_LEN: usize> FlowRows<T, SEARCH_LEN> {
    pub fn new(seed: u64) -> Self {
        Self {
            hasher: FlowHasher::new(seed),
            latest: Latest::default(),
            index: HashTable::new(),
            rows: Vec::new(),
            next_searched: 0,
        }
    }

    pub fn key(&self, flow: &Flow) -> FlowKey {
        self.latest.get(flow, || FlowKey(self.hasher.hash(flow)))
    }

    #[inline]
    pub fn find(&self, key: FlowKey) -> Option<RowId> {
        self.index.find(key.0, |&id| self.rows[usize::from(id)].0 == key).copied()
    }

    pub fn get(&self, id: RowId) -> Option<&T> {
        Some(&self.rows.get(usize::from(id))?.1)
    }

    pub fn get_mut(&mut self, id: RowId) -> Option<&mut T> {
        Some(&mut self.rows.get_mut(usize::from(id))?.1)
    }

    /// In the order of their ids.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.rows.iter().map(|(_, row)| row)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.rows.iter_mut().map(|(_, row)| row)
    }

    /// Gives a row to a flow that has none. In a table of `size` rows or more, it takes the place of
    /// one that `may_go`, which is returned. The search goes round, so the oldest go first.
    pub fn insert(
        &mut self,
        key: FlowKey,
        row: T,
        size: usize,
        may_go: impl Fn(&T) -> bool,
    ) -> Option<(RowId, Option<T>)> {
        let (place, evicted) = if self.rows.len() < size {
            self.rows.push((key, row));
            (self.rows.len() - 1, None)
        } else {
            let place = self.search(may_go)?;
            self.index
                .find_entry(self.rows[place].0.0, |&id| usize::from(id) == place)
                .ok()?
                .remove();
            (place, Some(std::mem::replace(&mut self.rows[place], (key, row)).1))
        };
        self.index.insert_unique(key.0, place as RowId, |&id| self.rows[usize::from(id)].0.0);
        Some((place as RowId, evicted))
    }

    fn search(&mut self, may_go: impl Fn(&T) -> bool) -> Option<usize> {
        (0..SEARCH_LEN.min(self.rows.len())).find_map(|_| {
            let place = self.next_searched % self.rows.len();
            self.next_searched = place + 1;
            may_go(&self.rows[place].1).then_some(place)
        })
    }
}
