//! A bucket in memory, which fails when it is told to.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use logboom_model::{Code, Error, Result};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use crate::Bucket;

/// A simulated bucket. Clones share everything.
#[derive(Debug, Clone, Default)]
pub struct MemoryBucket(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    objects: BTreeMap<String, Bytes>,
    /// How many more calls are answered, if not all.
    fuse: Option<u32>,
    garbles_writes: bool,
    /// Objects that are listed, and cannot be read.
    locked: BTreeSet<String>,
}

impl MemoryBucket {
    /// Answers so many more calls. The next one takes effect and fails, and later ones only fail.
    pub fn fail_after(&self, calls: u32) {
        self.0.lock().fuse = Some(calls.saturating_add(1));
    }

    /// Fails every call.
    pub fn go_away(&self) {
        self.0.lock().fuse = Some(0);
    }

    /// Confirms each write, and stores it with one bit wrong.
    pub fn garble_writes(&self) {
        self.0.lock().garbles_writes = true;
    }

    /// Refuses to read one object, as if it were archived.
    pub fn lock(&self, name: &str) {
        self.0.lock().locked.insert(name.into());
    }

    /// Ends all faults.
    pub fn mend(&self) {
        let mut state = self.0.lock();
        (state.fuse, state.garbles_writes, state.locked) = Default::default();
    }

    /// The objects, to look at or to tamper with.
    pub fn objects(&self) -> MappedMutexGuard<'_, BTreeMap<String, Bytes>> {
        MutexGuard::map(self.0.lock(), |state| &mut state.objects)
    }

    fn call<T>(&self, act: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let (mut state, away) = (self.0.lock(), || Error::unavailable("it is away"));
        state.fuse = state.fuse.map(|calls| calls.checked_sub(1).ok_or_else(away)).transpose()?;
        let outcome = act(&mut state);
        if state.fuse == Some(0) { Err(away()) } else { outcome }
    }

    fn get(&self, name: &str) -> Result<Bytes> {
        let missing = || Error::new(Code::NotFound, format!("there is no object {name}"));
        self.call(|state| state.objects.get(name).cloned().ok_or_else(missing))
    }
}

impl Bucket for MemoryBucket {
    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let prefix = format!("{folder}/");
        self.call(|state| {
            let within = state.objects.range(prefix.clone()..).take_while(|(name, _)| name.starts_with(&prefix));
            Ok(within.map(|(name, content)| (name.clone(), content.len() as u64)).collect())
        })
    }

    fn size(&self, name: &str) -> Result<u64> {
        Ok(self.get(name)?.len() as u64)
    }

    fn read(&self, name: &str, range: Range<u64>) -> Result<Bytes> {
        let content = self.get(name)?;
        if self.0.lock().locked.contains(name) {
            return Err(Error::unavailable(format!("{name} is locked")));
        }
        let found = content.get(range.start as usize..range.end as usize).map(|found| content.slice_ref(found));
        found.ok_or_else(|| Error::new(Code::Damaged, format!("{name} is too short")))
    }

    fn write(&self, name: &str, content: &mut dyn Read) -> Result<()> {
        let mut bytes = Vec::new();
        content.read_to_end(&mut bytes)?;
        self.call(|state| {
            let middle = bytes.len() / 2;
            if let Some(byte) = bytes.get_mut(middle).filter(|_| state.garbles_writes) {
                *byte ^= 1;
            }
            state.objects.insert(name.into(), bytes.into());
            Ok(())
        })
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.call(|state| Ok(state.objects.remove(name))).map(drop)
    }

    fn remove_unfinished(&self, _: &str, _: fn(&str) -> bool) -> Result<()> {
        Ok(())
    }
}
