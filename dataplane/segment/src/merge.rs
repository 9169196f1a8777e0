//! Joins segments of one partition into one that covers all that they do, with each record once.

use std::io::Write;
use std::sync::Arc;

use logboom_model::{Code, Coverage, Error, Result};

use crate::Segment;
use crate::packing::read_checked;
use crate::writer::{PART_WEIGHT, Writer};

/// A part of this weight has full blocks and a filter worth its read, so sorting it again would gain little.
const SETTLED_PART_WEIGHT: u64 = PART_WEIGHT / 8;

/// Writes the merger of `inputs` to `out`, in bounded memory. Large parts are copied; small ones are sorted together.
pub fn merge(inputs: &[Arc<Segment>], out: impl Write) -> Result<()> {
    let first = inputs.first().ok_or_else(|| Error::new(Code::Internal, "there is nothing to merge"))?;
    let partition = &first.summary().partition;
    let mut writer = Writer::new(out)?;
    let mut written = Coverage::default();
    for input in inputs {
        assert_eq!(&input.summary().partition, partition, "only segments of one partition are merged");
        for at in 0..input.part_count() {
            let part = input.part(at);
            if part.weight >= SETTLED_PART_WEIGHT && !written.overlaps(&part.coverage) {
                writer.copy_part(part, |out| copy(input, at, out))?;
            } else if !written.covers(&part.coverage) {
                input.read_part(at, |run, entries, ids| {
                    let identify = |row: usize| (ids.stamps[ids.rows[row].0 as usize], ids.rows[row].1);
                    let fresh = run.rows.clone().filter(|row| !written.contains(identify(*row).0.id));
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
