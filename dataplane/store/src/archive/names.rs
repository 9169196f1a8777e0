//! Where things are in the bucket.
//!
//! ```text
//! segments/TENANT/DAY/SHARD/GENERATION-RANDOM.seg      a segment, byte for byte
//! segments/TENANT/DAY/SHARD/GENERATION-RANDOM.stub     its stub, written once the segment has been read back
//! deletions/TENANT/ID-STEPS                            a request to delete, at one stage of its life
//! retention                                            how long lines are kept; the only object that is overwritten
//! ```
//!
//! An object of any other name is not ours, and is left alone.

use logboom_model::{TenantId, Timestamp};
use logboom_segment::Partition;

use crate::deletion::{Deletion, Steps};
use crate::erase::ErasureId;
use crate::plan::ObjectId;

pub(super) const SEGMENTS: &str = "segments";
pub(super) const RETENTION: &str = "retention";
pub(super) const DELETIONS: &str = "deletions";

/// The two objects of a shipped segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Half {
    Segment,
    Stub,
}

pub(super) fn folder(partition: &Partition) -> String {
    format!("{SEGMENTS}/{partition}")
}

/// A stub has this name on a store's disk too.
pub(super) fn base(ObjectId { generation, random }: ObjectId, half: Half) -> String {
    format!("{generation}-{random:016x}.{}", if half == Half::Stub { "stub" } else { "seg" })
}

pub(super) fn object(partition: &Partition, object: ObjectId, half: Half) -> String {
    format!("{}/{}", folder(partition), base(object, half))
}

pub(super) fn parse_object(name: &str) -> Option<(Partition, ObjectId, Half)> {
    let [SEGMENTS, tenant, day, shard, base] = *name.split('/').collect::<Vec<_>>() else { return None };
    let midnight: jiff::Timestamp = format!("{day}T00:00:00Z").parse().ok()?;
    let day = Timestamp(midnight.as_nanosecond().try_into().ok()?).day();
    let partition = Partition { tenant: tenant.parse().ok()?, day, shard: shard.parse().ok()? };
    let (stem, extension) = base.split_once('.')?;
    let (generation, random) = stem.split_once('-')?;
    let id = ObjectId { generation: generation.parse().ok()?, random: u64::from_str_radix(random, 16).ok()? };
    let half = if extension == "stub" { Half::Stub } else { Half::Segment };
    (object(&partition, id, half) == name).then_some((partition, id, half))
}

pub(super) fn deletion(request: &Deletion) -> String {
    format!("{DELETIONS}/{}/{}-{}", request.tenant, request.id, request.steps.0)
}

pub(super) fn parse_deletion(name: &str) -> Option<(TenantId, ErasureId, Steps)> {
    let [DELETIONS, tenant, base] = *name.split('/').collect::<Vec<_>>() else { return None };
    let (id, steps) = base.split_once('-')?;
    Some((tenant.parse().ok()?, id.parse().ok()?, Steps(steps.parse().ok()?)))
}

/// Whether it names a half of a segment, or a request.
pub(super) fn is_ours(name: &str) -> bool {
    parse_object(name).is_some() || parse_deletion(name).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_names_are_recognised() {
        let name = "segments/team.a/2025-06-15/3/1-00000000000000ff.stub";
        let (partition, id, half) = parse_object(name).unwrap();
        assert_eq!((partition.day.0, partition.shard, id.generation, id.random, half), (20_254, 3, 1, 255, Half::Stub));
        for (from, to) in
            [(".stub", ".seg.bak"), ("segments", "copy"), ("-06-", "-6-"), ("/3/", "/03/"), ("team", "a/b")]
        {
            assert_eq!(parse_object(&name.replace(from, to)), None, "{to}");
        }
        assert!(is_ours(name) && is_ours("deletions/team.a/00000000000000ff-6") && !is_ours("deletions/2025-06"));
    }
}
