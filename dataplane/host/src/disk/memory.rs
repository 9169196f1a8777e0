//! A disk in memory that fails as real ones do: it loses what was not synced, fills up, and flips bits.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::{Disk, File, Space};

/// A process's handle on a simulated disk. It stops working when the power fails.
#[derive(Debug, Clone)]
pub struct MemoryDisk {
    state: Arc<Mutex<State>>,
    boot: u32,
}

#[derive(Debug)]
struct State {
    random: fastrand::Rng,
    boot: u32,
    capacity: u64,
    longest_read: Duration,
    /// Changes that still succeed before the power fails.
    fuse: Option<u32>,
    contents: Vec<Content>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    /// Since the last sync of the folder. Each is atomic; `None` removes a name.
    name_changes: Vec<Vec<(String, Option<usize>)>>,
}

#[derive(Debug, Default)]
struct Content {
    bytes: Vec<u8>,
    synced: usize,
}

fn apply(names: &mut BTreeMap<String, usize>, change: &[(String, Option<usize>)]) {
    for (name, content) in change {
        match content {
            Some(content) => names.insert(name.clone(), *content),
            None => names.remove(name),
        };
    }
}

impl State {
    fn used(&self) -> u64 {
        self.names.values().map(|content| self.contents[*content].bytes.len() as u64).sum()
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn change_names(&mut self, change: Vec<(String, Option<usize>)>) {
        apply(&mut self.names, &change);
        self.name_changes.push(change);
    }

    /// Keeps some of the unsynced changes of names, and of each file a part of its unsynced tail, or zeros for it.
    fn lose_power(&mut self) {
        for change in std::mem::take(&mut self.name_changes) {
            if self.random.bool() {
                apply(&mut self.durable_names, &change);
            }
        }
        self.names = self.durable_names.clone();
        for content in &mut self.contents {
            let written = content.bytes.len();
            content.bytes.truncate(self.random.usize(content.synced..=written));
            if self.random.u8(..8) == 0 {
                content.bytes.resize(written, 0);
            }
            content.synced = content.bytes.len();
        }
    }
}

impl MemoryDisk {
    /// An empty disk of a terabyte, whose losses follow `seed`.
    pub fn new(seed: u64) -> Self {
        let state = State {
            random: fastrand::Rng::with_seed(seed),
            boot: 0,
            capacity: 1 << 40,
            longest_read: Duration::ZERO,
            fuse: None,
            contents: Vec::new(),
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            name_changes: Vec::new(),
        };
        Self { state: Arc::new(Mutex::new(state)), boot: 0 }
    }

    /// A handle for the next process, after the machine lost power. Earlier handles fail from now on.
    #[must_use]
    pub fn after_power_loss(&self) -> Self {
        self.state.lock().lose_power();
        self.after_kill()
    }

    /// A handle for the next process, after the last one was killed: what it wrote is there, but still not durable.
    #[must_use]
    pub fn after_kill(&self) -> Self {
        let mut state = self.state.lock();
        state.boot += 1;
        state.fuse = None;
        Self { state: self.state.clone(), boot: state.boot }
    }

    /// Lets `changes` more writes, syncs, renames and removals succeed; then this handle is dead.
    pub fn fail_after(&self, changes: u32) {
        self.state.lock().fuse = Some(changes);
    }

    /// Whether this handle still works.
    pub fn is_alive(&self) -> bool {
        self.look().is_ok()
    }

    /// Resizes the disk so that `free` bytes are left.
    pub fn leave_free(&self, free: u64) {
        let mut state = self.state.lock();
        state.capacity = state.used() + free;
    }

    /// Makes the disk report a read that has been under way for `time`.
    pub fn hang_for(&self, time: Duration) {
        self.state.lock().longest_read = time;
    }

    /// Flips one bit of a file, if it has any. `bit` wraps around its length.
    pub fn flip_bit(&self, name: &str, bit: u64) {
        let mut state = self.state.lock();
        let Ok(content) = state.find(name) else { return };
        let bytes = &mut state.contents[content].bytes;
        if let Some(at) = (bit / 8).checked_rem(bytes.len() as u64) {
            bytes[at as usize] ^= 1 << (bit % 8);
        }
    }

    fn look(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.state.lock();
        if state.boot == self.boot { Ok(state) } else { Err(io::Error::other("the process has crashed")) }
    }

    fn change(&self) -> io::Result<MutexGuard<'_, State>> {
        {
            let mut state = self.look()?;
            match &mut state.fuse {
                Some(0) => state.boot += 1,
                Some(left) => *left -= 1,
                None => {}
            }
        }
        self.look()
    }
}

impl Disk for MemoryDisk {
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let mut state = self.change()?;
        let content = state.contents.len();
        state.contents.push(Content::default());
        state.change_names(vec![(name.into(), Some(content))]);
        Ok(Arc::new(MemoryFile { disk: self.clone(), content }))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(MemoryFile { disk: self.clone(), content: self.look()?.find(name)? }))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.look()?.names.keys().cloned().collect())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.change()?;
        let content = state.find(from)?;
        state.change_names(vec![(from.into(), None), (to.into(), Some(content))]);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.change()?;
        state.find(name)?;
        state.change_names(vec![(name.into(), None)]);
        Ok(())
    }

    fn sync_folder(&self) -> io::Result<()> {
        let mut state = self.change()?;
        state.name_changes.clear();
        state.durable_names = state.names.clone();
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        let state = self.look()?;
        Ok(Space { free: state.capacity.saturating_sub(state.used()), total: state.capacity })
    }

    fn longest_read(&self) -> Duration {
        self.state.lock().longest_read
    }
}

#[derive(Debug)]
struct MemoryFile {
    disk: MemoryDisk,
    content: usize,
}

impl File for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.look()?.contents[self.content].bytes.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let state = self.disk.look()?;
        let from = state.contents[self.content].bytes.get(offset as usize..);
        buffer.copy_from_slice(from.and_then(|from| from.get(..buffer.len())).ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.disk.change()?;
        let fits = bytes.len().min(state.capacity.saturating_sub(state.used()) as usize);
        let content = &mut state.contents[self.content];
        assert_eq!(offset, content.bytes.len() as u64, "files are only appended to");
        content.bytes.extend_from_slice(&bytes[..fits]);
        if fits == bytes.len() { Ok(()) } else { Err(io::ErrorKind::StorageFull.into()) }
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let content = &mut self.disk.change()?.contents[self.content];
        content.bytes.truncate(size as usize);
        content.synced = content.synced.min(content.bytes.len());
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let content = &mut self.disk.change()?.contents[self.content];
        content.synced = content.bytes.len();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_power_loss_keeps_what_was_synced_and_only_sometimes_the_rest() {
        let mut outcomes = BTreeSet::new();
        for seed in 0..1000 {
            let disk = MemoryDisk::new(seed);
            disk.replace("kept", b"a").unwrap();
            disk.open("kept").unwrap().write_at(1, b"b").unwrap();
            disk.create("unnamed").unwrap().sync().unwrap();
            let after = disk.after_power_loss();
            assert!(!disk.is_alive());
            outcomes.insert((after.read("kept").unwrap().unwrap(), after.list().unwrap().len()));
        }
        let want = [&b"a"[..], b"a\0", b"ab"].into_iter().flat_map(|kept| [(kept.to_vec(), 1), (kept.to_vec(), 2)]);
        assert_eq!(outcomes, want.collect());
    }

    #[test]
    fn a_replacement_cut_at_any_step_leaves_the_old_or_the_new() {
        for (seed, step) in (0..20).flat_map(|seed| (0..6).map(move |step| (seed, step))) {
            let disk = MemoryDisk::new(seed);
            disk.replace("file", b"old").unwrap();
            disk.fail_after(step);
            let finished = disk.replace("file", b"new").is_ok();
            let content = disk.after_power_loss().read("file").unwrap().unwrap();
            assert!(content == b"new" || (content == b"old" && !finished), "seed {seed}, step {step}");
        }
    }
}
