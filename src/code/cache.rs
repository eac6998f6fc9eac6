//! A cache of things that are slow to make, bounded by their total weight.

use std::hash::Hash;
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;

pub(super) struct Cache<K, V> {
    budget: usize,
    weigh: fn(&V) -> usize,
    state: Mutex<State<K, V>>,
}

struct State<K, V> {
    entries: LruCache<K, Entry<V>>,
    weight: usize,
}

struct Entry<V> {
    value: Arc<OnceLock<Arc<V>>>,
    /// Zero until the value is made.
    weight: usize,
}

impl<K: Hash + Eq + Clone, V> Cache<K, V> {
    pub(super) fn new(budget: usize, weigh: fn(&V) -> usize) -> Self {
        Self {
            budget,
            weigh,
            state: Mutex::new(State { entries: LruCache::unbounded(), weight: 0 }),
        }
    }

    /// The value for `key`. While it is being made, only callers with the same key wait.
    ///
    /// The newest value stays even if it alone is over the budget.
    pub(super) fn get(&self, key: &K, make: impl FnOnce() -> V) -> Arc<V> {
        let blank = || Entry { value: Arc::default(), weight: 0 };
        let slot = self.state.lock().entries.get_or_insert_ref(key, blank).value.clone();
        if let Some(value) = slot.get() {
            return value.clone();
        }
        let value = slot.get_or_init(|| Arc::new(make())).clone();
        let weight = (self.weigh)(&value);
        let state = &mut *self.state.lock();
        state.weight += weight;
        state.weight -= state
            .entries
            .put(key.clone(), Entry { value: slot, weight })
            .map_or(0, |old| old.weight);
        while state.weight > self.budget && state.entries.len() > 1 {
            state.weight -= state.entries.pop_lru().map_or(0, |(_, old)| old.weight);
        }
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_value_goes_when_the_budget_is_spent() {
        let cache = Cache::new(10, |&weight: &usize| weight);
        for key in ['a', 'b', 'a', 'c'] {
            cache.get(&key, || 4);
        }
        assert_eq!(['a', 'c', 'b'].map(|key| *cache.get(&key, || 0)), [4, 4, 0]);
    }

    #[test]
    fn making_one_value_does_not_hold_up_another() {
        let cache = Cache::new(10, |_: &usize| 1);
        assert_eq!(*cache.get(&'a', || *cache.get(&'b', || 1) + 1), 2);
    }
}
