//! Gives each distinct byte string a number, in the order that they first appear.

use std::hash::{BuildHasher, Hasher};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use logboom_model::Column;

#[derive(Default)]
pub(crate) struct Dictionary {
    values: Column,
    ids: HashTable<u32>,
    seed: RandomState,
}

impl Dictionary {
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    /// By id.
    pub fn values(&self) -> &Column {
        &self.values
    }

    pub fn clear(&mut self) {
        self.values.clear();
        self.ids.clear();
    }

    /// The id of `value`. That of a new one is the former length.
    #[inline]
    pub fn id_of(&mut self, value: &[u8]) -> usize {
        let Self { values, ids, seed } = self;
        if ids.len() == 1 && values.bytes() == value {
            return 0;
        }
        let hash = |value: &[u8]| {
            let mut hasher = seed.build_hasher();
            hasher.write(value);
            hasher.finish()
        };
        let hashed = hash(value);
        if let Some(id) = ids.find(hashed, |id| values.get(*id as usize) == value) {
            return *id as usize;
        }
        let id = ids.len();
        values.push(value);
        ids.insert_unique(hashed, id as u32, |id| hash(values.get(*id as usize)));
        id
    }
}
