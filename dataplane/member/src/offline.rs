//! Reading a member's files without a member. Nothing is changed, and all calls block.

use std::fmt::Write;

use logboom_host::{Disk, read_range};
use logboom_ingester::offline::{Frame, read_frames};
use logboom_model::codec::Wire;
use logboom_model::{Code, Entries, Error, Labels, Metadata, Position, Result, TenantId};
use logboom_segment::Segment;

use crate::set_aside;

/// One stored line.
#[derive(Debug)]
pub struct Record<'a> {
    /// Whose it is.
    pub tenant: &'a TenantId,
    /// Its stream.
    pub labels: &'a Labels,
    /// Its timestamp and identity.
    pub position: Position,
    /// Its bytes.
    pub line: &'a [u8],
    /// Its structured metadata.
    pub metadata: Metadata<'a>,
}

/// What a data file turned out to be.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Inspection {
    /// One line that says what it holds.
    pub summary: String,
    /// Where it is damaged. Empty if every checksum holds.
    pub damage: Vec<String>,
}

/// Whether a file of this name in a data folder holds lines or keys, as opposed to a member's small state.
pub fn is_data_file(name: &str) -> bool {
    [".seg", ".log", ".keys"].iter().any(|kind| name.trim_end_matches(set_aside::ENDING).ends_with(kind))
}

/// Verifies every byte of a segment or a log file, and gives `each` every line that can be read.
pub fn inspect(disk: &dyn Disk, name: &str, each: impl FnMut(Record<'_>) -> Result<()>) -> Result<Inspection> {
    let file = disk.open(name)?;
    let head = read_range(&*file, 0..file.size()?.min(logboom_segment::MAGIC.len() as u64))?;
    if head == logboom_segment::MAGIC || name.trim_end_matches(set_aside::ENDING).ends_with(".seg") {
        match Segment::open(file) {
            Ok(segment) => inspect_segment(&segment, each),
            Err(error) => {
                Ok(Inspection { summary: "segment".into(), damage: damage_of(Err(error))?.into_iter().collect() })
            }
        }
    } else {
        inspect_log(&*file, each)
    }
}

fn damage_of(checked: Result<()>) -> Result<Option<String>> {
    match checked {
        Err(error) if error.code == Code::Damaged => Ok(Some(error.message)),
        other => other.map(|()| None),
    }
}

fn inspect_segment(segment: &Segment, mut each: impl FnMut(Record<'_>) -> Result<()>) -> Result<Inspection> {
    let (summary, mut damage) = (segment.summary(), Vec::new());
    let (mut lines, mut bytes) = (0u64, 0);
    for part in 0..segment.part_count() {
        let dumped = segment.dump_part(part, |labels, position, line, metadata| {
            (lines, bytes) = (lines + 1, bytes + line.len());
            each(Record { tenant: &summary.partition.tenant, labels, position, line, metadata })
        });
        let problem = damage_of(dumped.and_then(|()| segment.verify_part(part).map(drop)))?;
        damage.extend(problem.map(|problem| format!("part {part}: {problem}")));
    }
    let summary = format!(
        "segment of {}: {lines} lines ({bytes} bytes) from {} to {}, {} parts, covering {}",
        summary.partition,
        summary.time.start,
        summary.time.last(),
        segment.part_count(),
        summary.coverage
    );
    Ok(Inspection { summary, damage })
}

fn inspect_log(file: &dyn logboom_host::File, mut each: impl FnMut(Record<'_>) -> Result<()>) -> Result<Inspection> {
    let (mut batches, mut lines, mut keys) = (0, 0, 0);
    let (mut entries, mut damage, mut torn) = (Entries::default(), Vec::new(), None);
    read_frames(file, |frame| {
        match frame {
            Frame::Batch(stamp, batch) => {
                batch.unpack(&mut entries)?;
                (batches, lines) = (batches + 1, lines + batch.rows());
                for (labels, row) in batch.runs().iter().flat_map(|run| run.rows.clone().map(|row| (&run.labels, row)))
                {
                    let position = Position { timestamp: entries.timestamps[row], stamp, index: row as u32 };
                    let (line, metadata) = (entries.lines.get(row), Metadata(entries.metadata.get(row)));
                    each(Record { tenant: batch.tenant(), labels, position, line, metadata })?;
                }
            }
            Frame::Decisions(count) => keys += count,
            Frame::Release => {}
            Frame::Torn(range) => torn = Some(range.start),
            Frame::Damage(range) => damage.push(format!("bytes {} to {} are no valid frame", range.start, range.end)),
        }
        Ok(())
    })?;
    let mut summary = format!("ingester log: {batches} batches, {lines} lines, {keys} keys");
    if let Some(at) = torn {
        let _ = write!(summary, "; an unfinished write from byte {at}, which was never acknowledged");
    }
    Ok(Inspection { summary, damage })
}

/// What a dead ingester's folder has that the stores may not.
pub struct Remains {
    /// How many records there are.
    pub count: usize,
    /// Each is for [`crate::Member::import`], and is read from the disk when it is asked for.
    pub records: Box<dyn Iterator<Item = Result<Vec<u8>>> + Send>,
    /// Where the folder is damaged.
    pub damage: Vec<String>,
}

/// Reads a dead ingester's folder.
pub fn remains(disk: &dyn Disk) -> Result<Remains> {
    if disk.list()?.iter().any(|name| name.ends_with(".seg") || name.ends_with(".stub")) {
        return Err(Error::invalid("this is a store's folder; only an ingester's can be imported"));
    }
    let remains = logboom_ingester::offline::remains(disk)?;
    Ok(Remains {
        count: remains.count,
        records: Box::new(remains.pushes.map(|push| Ok(push?.to_wire()))),
        damage: remains.damage,
    })
}
