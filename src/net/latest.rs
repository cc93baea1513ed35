//! The last answer to a costly question. Packets come in runs of one flow, so it is often the next.

use std::cell::Cell;

pub struct Latest<K, V>(Cell<Option<(K, V)>>);

impl<K, V> Default for Latest<K, V> {
    fn default() -> Self {
        Self(Cell::new(None))
    }
}

impl<K: Copy + PartialEq, V: Copy> Latest<K, V> {
    #[inline]
    pub fn get(&self, key: &K, work_out: impl FnOnce() -> V) -> V {
        if let Some((_, value)) = self.0.get().filter(|(latest, _)| latest == key) {
            return value;
        }
        let value = work_out();
        self.0.set(Some((*key, value)));
        value
    }
}
