//! Where each line really is, read from the disks and the bucket, and not through any member.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use logboom_host::{Disk, MemoryDisk};
use logboom_member::offline;
use logboom_model::topology::Role;

use crate::World;

impl World {
    /// For each line, the stores that have it, or the stub of an object that has it. Fails if any file is damaged, or
    /// any stub has no object.
    pub fn copies(&self) -> Result<BTreeMap<Vec<u8>, BTreeSet<String>>> {
        let mut copies = BTreeMap::<_, BTreeSet<_>>::new();
        for store in self.names(Some(Role::Store)) {
            let mut lines = Vec::new();
            for file in self.files(&store, ".seg") {
                lines.extend(lines_of(&self.disk(&store), &file).with_context(|| store.clone())?);
            }
            for stub in self.files(&store, ".stub") {
                let shipped = self.lines_of_objects(&format!("/{}", stub.replace(".stub", ".seg")))?;
                lines.extend(shipped.into_iter().next().with_context(|| format!("{store}'s {stub} has no object"))?);
            }
            lines.into_iter().for_each(|line| _ = copies.entry(line).or_default().insert(store.clone()));
        }
        Ok(copies)
    }

    /// The lines of all objects, sorted. Fails if any is damaged.
    pub fn shipped_lines(&self) -> Result<Vec<Vec<u8>>> {
        let mut lines = self.lines_of_objects(".seg")?.concat();
        lines.sort();
        Ok(lines)
    }

    fn lines_of_objects(&self, suffix: &str) -> Result<Vec<Vec<Vec<u8>>>> {
        let (objects, disk) = (self.bucket.objects(), MemoryDisk::new(0));
        let read = |(name, content): (&String, _)| {
            disk.replace(name, AsRef::<[u8]>::as_ref(content))?;
            lines_of(&disk, name)
        };
        objects.iter().filter(|(name, _)| name.ends_with(suffix)).map(read).collect()
    }
}

fn lines_of(disk: &dyn Disk, file: &str) -> Result<Vec<Vec<u8>>> {
    let mut lines = Vec::new();
    let note = |record: offline::Record<'_>| {
        lines.push(record.line.to_vec());
        Ok(())
    };
    let damage = offline::inspect(disk, file, note)?.damage;
    ensure!(damage.is_empty(), "{file} is damaged: {damage:?}");
    Ok(lines)
}
