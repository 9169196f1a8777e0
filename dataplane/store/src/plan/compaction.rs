//! Which segments of a partition to merge.
//!
//! Files of about the same size are merged eight at a time, so a byte is rewritten once for every eightfold growth.
//! A partition that is done growing is merged into as few files as the size limit allows.

use std::collections::BTreeMap;

use logboom_segment::Summary;

const FAN_IN: usize = 8;

/// Bounds the work of one merge.
const MAX_INPUTS: usize = 64;

/// Files below eight times this are all of one class.
const SMALLEST_CLASS_BYTES: u64 = 8 << 10;

/// The next segments to merge into one of at most `max_bytes`, oldest first; empty if there are none.
pub(crate) fn next_merge(segments: &[Summary], max_bytes: u64, done_growing: bool) -> Vec<&Summary> {
    let mut classes = BTreeMap::<_, Vec<_>>::new();
    for summary in segments.iter().filter(|summary| summary.size <= max_bytes / 2) {
        let class = if done_growing { 0 } else { (summary.size / SMALLEST_CLASS_BYTES).max(1).ilog(FAN_IN as u64) };
        classes.entry(class).or_default().push(summary);
    }
    let enough = if done_growing { 2 } else { FAN_IN };
    let Some(mut inputs) = classes.into_values().find(|class| class.len() >= enough) else { return Vec::new() };
    inputs.sort_by_key(|summary| (summary.time.start, summary.id));
    let mut total = 0;
    let fits = |summary: &&Summary| {
        total += summary.size;
        total <= max_bytes
    };
    inputs.into_iter().take(MAX_INPUTS).take_while(fits).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::tests::segment;

    const MIB: u64 = 1 << 20;

    #[test]
    fn like_is_merged_with_like_and_everything_once_a_partition_is_done() {
        for (sizes, done_growing, want) in [
            (vec![100; 7], false, 0),
            (vec![100; 9], false, 9),
            ([vec![100; 7], vec![MIB; 7]].concat(), false, 0),
            ([vec![100; 3], vec![MIB; 8]].concat(), false, 8),
            (vec![100, MIB], true, 2),
            (vec![100, 60 * MIB], true, 0),
            (vec![40 * MIB; 8], false, 2),
            (vec![100; 100], false, MAX_INPUTS),
        ] {
            let held: Vec<_> = (0..).zip(&sizes).map(|(at, size)| segment(at..at + 1, *size)).collect();
            assert_eq!(next_merge(&held, 100 * MIB, done_growing).len(), want, "{sizes:?}");
        }
    }
}
