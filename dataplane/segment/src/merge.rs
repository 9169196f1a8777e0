//! Joins segments of one partition into one that covers all that they do, with each record once.

use std::io::Write;
use std::sync::Arc;

use logboom_model::{Code, Coverage, Error, Metadata, Result};

use crate::erasure::Fate;
use crate::packing::read_checked;
use crate::writer::{PART_WEIGHT, Writer};
use crate::{Erasure, Segment};

/// A part of this weight has full blocks and a filter worth its read, so sorting it again would gain little.
const SETTLED_PART_WEIGHT: u64 = PART_WEIGHT / 8;

/// Writes the merger of `inputs` to `out`, in bounded memory. Large parts are copied; small ones are sorted together.
/// What `erasures` take is left out, and still covered, so that no older copy passes for more complete.
pub fn merge(inputs: &[Arc<Segment>], erasures: &[Erasure], out: impl Write) -> Result<()> {
    let first = inputs.first().ok_or_else(|| Error::new(Code::Internal, "there is nothing to merge"))?;
    let partition = &first.summary().partition;
    let mut writer = Writer::new(out)?;
    let mut written = Coverage::default();
    for input in inputs {
        assert_eq!(&input.summary().partition, partition, "only segments of one partition are merged");
        for at in 0..input.part_count() {
            let part = input.part(at);
            if part.weight >= SETTLED_PART_WEIGHT
                && !written.overlaps(&part.coverage)
                && !input.part_has_any(at, erasures)?
            {
                writer.copy_part(part, |out| copy(input, at, out))?;
            } else if !written.covers(&part.coverage) {
                input.read_part(at, |run, entries, ids| {
                    let identify = |row: usize| (ids.stamps[ids.rows[row].0 as usize], ids.rows[row].1);
                    let mut fate = Fate::of(run, part.arrived, erasures);
                    let fresh = run.rows.clone().filter(|&row| {
                        let position = ids.position(row, entries.timestamps[row]);
                        !written.contains(position.stamp.id)
                            && !fate.takes(position, entries.lines.get(row), Metadata(entries.metadata.get(row)))
                    });
                    Ok(writer.add(&run.labels, entries, fresh, identify)?)
                })?;
            }
        }
        written.add(&input.summary().coverage);
    }
    writer.finish(partition.clone(), written)?;
    Ok(())
}

fn copy(input: &Segment, part: usize, out: &mut impl Write) -> Result<()> {
    // A failure to write must not mark the input as damaged.
    let mut written = Ok(());
    let read = read_checked(&**input.file(), input.part_range(part), input.part(part).checksum, |bytes| {
        if written.is_ok() {
            written = out.write_all(bytes);
        }
    });
    input.checked(read).and(written.map_err(Error::from))
}
