//! Small valid values that seeds are made of.

use std::sync::Arc;
use std::time::Duration;

use logboom_host::{Disk, File, MemoryDisk};
use logboom_logql::{Budget, Grid};
use logboom_model::{
    Batch, BatchBuilder, BatchId, Coverage, Labels, MetadataBuf, Stamp, TenantId, Timestamp, WriterId,
};

const SECOND: i64 = 1_000_000_000;
pub const NOW: Timestamp = Timestamp(1_750_000_000 * SECOND);
pub const BUDGET: Budget = Budget { max_series: 1000, max_bytes: 1 << 20 };
pub const LINES: [&[u8]; 4] = [
    br#"{"level":"error","status":503,"took":"1.5s","peer":{"ip":"10.0.0.7"},"tags":["a\u00e9"]}"#,
    br#"level=info msg="cache miss" status=200 size=4KiB took=12ms"#,
    b"\x1b[31mGET\x1b[0m /cart 404 from 10.0.0.9 \xff",
    b"",
];

pub fn labels(app: &str) -> Labels {
    [("app", app), ("namespace", "shop")].into_iter().collect()
}

pub fn metadata() -> MetadataBuf {
    let mut metadata = MetadataBuf::default();
    metadata.set("trace_id", "4bf92f35");
    metadata
}

pub fn stamp(sequence: u64) -> Stamp {
    Stamp { arrived: NOW, id: BatchId { writer: WriterId(7 + sequence % 2), sequence } }
}

pub fn coverage() -> Coverage {
    [0, 1, 2, 3, 4, 9].into_iter().map(|sequence| stamp(sequence).id).collect()
}

/// Three points, a minute apart, from [`NOW`].
pub fn grid() -> Grid {
    Grid { start: NOW, end: Timestamp(NOW.0 + 120 * SECOND), step: Duration::from_secs(60) }
}

/// Each of [`LINES`], within the [`grid`].
pub fn entries() -> impl Iterator<Item = (Timestamp, &'static [u8])> {
    (0..).map(|index| Timestamp(NOW.0 + 25 * index * SECOND)).zip(LINES)
}

/// Two streams, one of them with metadata.
pub fn batch() -> Batch {
    let mut builder = BatchBuilder::default();
    for (labels, metadata) in [(labels("cart"), metadata()), (labels("web"), MetadataBuf::default())] {
        entries().for_each(|(timestamp, line)| builder.push(&labels, timestamp, line, metadata.as_metadata()));
    }
    builder.finish(TenantId::default()).expect("the batch has entries")
}

/// A folder with one file, and that file.
pub fn folder_with(name: &str, bytes: &[u8]) -> (MemoryDisk, Arc<dyn File>) {
    let disk = MemoryDisk::new(0);
    let file = disk.create(name).and_then(|file| file.write_at(0, bytes).map(|()| file));
    (disk, file.expect("a disk in memory does not fail"))
}

pub fn texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}
