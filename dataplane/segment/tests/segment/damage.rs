//! A damaged segment gives an error, never a wrong answer and never a panic.

use std::sync::Arc;

use logboom_logql::LogQuery;
use logboom_model::{Code, Direction, Result, Row, TimeRange};
use logboom_segment::Segment;
use logboom_segment::scan::{self, Paging, Piece};

use crate::corpus::{Corpus, open, scan, segment_bytes};

fn small_segment() -> Vec<u8> {
    segment_bytes(&Corpus::random(&mut fastrand::Rng::with_seed(3), 3, 0).batches)
}

fn columnar_segment() -> Vec<u8> {
    let line =
        |random: &mut fastrand::Rng| format!("[{}] upstream timed out while reading", random.u8(..)).into_bytes();
    segment_bytes(&Corpus::of_lines(&mut fastrand::Rng::with_seed(3), 3, line).batches)
}

async fn search(segment: &Arc<Segment>, salvage: bool) -> Result<Vec<Row>> {
    let query = LogQuery::parse(r#"{app=~".+"} |= "upstream timed out while reading""#).unwrap();
    let paging = Paging { direction: Direction::Forward, after: None, limit: 1000, max_bytes: 1 << 20 };
    let pieces = Piece::of_segment(segment, &segment.summary().coverage, salvage, &Arc::default());
    Ok(scan::logs(scan(pieces, TimeRange::ALL), &query, paging).await?.0.rows)
}

/// The bytes with the footer changed, and its checksum made to fit.
fn with_footer(bytes: &[u8], change: impl FnOnce(&mut [u8])) -> Vec<u8> {
    let (mut bytes, end) = (bytes.to_vec(), bytes.len() - 8);
    let start = end - u32::from_le_bytes(bytes[end..end + 4].try_into().unwrap()) as usize;
    change(&mut bytes[start..end]);
    let checksum = crc32fast::hash(&bytes[start..end]);
    bytes[end + 4..].copy_from_slice(&checksum.to_le_bytes());
    bytes
}

#[tokio::test(start_paused = true)]
async fn every_byte_is_under_a_checksum_that_a_query_and_a_scrub_both_test() {
    for (bytes, columnar) in [(small_segment(), 0), (columnar_segment(), 1)] {
        assert_eq!(open(&bytes).unwrap().layouts(0).unwrap().columnar, columnar);
        flip_each_byte(bytes).await;
    }
}

async fn flip_each_byte(bytes: Vec<u8>) {
    let want = search(&open(&bytes).unwrap(), false).await.unwrap();
    assert!(!want.is_empty());
    for at in 0..bytes.len() {
        let mut flipped = bytes.clone();
        flipped[at] ^= 1 << (at % 8);
        let segment = match open(&flipped) {
            Ok(segment) => segment,
            Err(error) => {
                assert_eq!(error.code, Code::Damaged, "byte {at}");
                continue;
            }
        };
        match search(&segment, false).await {
            Ok(rows) => assert_eq!(rows, want, "byte {at}"),
            Err(error) => assert!(error.code == Code::Damaged && segment.is_damaged(), "byte {at}"),
        }
        assert!(search(&segment, true).await.is_ok(), "a salvage passes over byte {at}");
        assert!(segment.verify().is_err(), "byte {at}");
    }
}

#[test]
fn a_file_that_was_cut_short_does_not_open() {
    let bytes = small_segment();
    assert!((0..bytes.len()).all(|size| open(&bytes[..size]).is_err_and(|error| error.code == Code::Damaged)));
}

#[test]
fn a_later_version_is_refused_and_not_taken_for_damage() {
    let error = open(&with_footer(&small_segment(), |footer| footer[0] += 1)).unwrap_err();
    assert!(error.code == Code::Invalid && error.message.contains("format version 2"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_footer_of_nonsense_under_a_valid_checksum_gives_errors_or_real_rows() {
    let (bytes, mut random) = (small_segment(), fastrand::Rng::with_seed(1));
    let real = search(&open(&bytes).unwrap(), false).await.unwrap();
    for _ in 0..500 {
        if let Ok(segment) = open(&with_footer(&bytes, |footer| footer[random.usize(..footer.len())] = random.u8(..))) {
            assert!(search(&segment, false).await.unwrap_or_default().iter().all(|row| real.contains(row)));
        }
    }
}
