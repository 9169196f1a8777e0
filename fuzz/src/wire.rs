//! The small values of files and of calls between members. The first byte picks the type; each survives a round trip.

use std::fmt::Debug;

use logboom_logql::Grid;
use logboom_model::codec::Wire;
use logboom_model::{Coverage, Labels, Position, Row, RowList, TenantId};
use logboom_segment::Summary;
use logboom_segment::scan::Batches;

use crate::{samples, segment};

pub fn seeds() -> Vec<Vec<u8>> {
    let values = [
        samples::coverage().to_wire(),
        samples::labels("cart").to_wire(),
        TenantId::default().to_wire(),
        segment::open(&segment::seeds()[0]).expect("the seed is a segment").summary().to_wire(),
        Batches::Among(samples::coverage(), samples::NOW).to_wire(),
        samples::grid().to_wire(),
        RowList(samples::entries().map(|(_, line)| row(line)).collect()).to_wire(),
    ];
    (0..).zip(values).map(|(kind, value)| [vec![kind], value].concat()).collect()
}

fn row(line: &[u8]) -> Row {
    let [stream, parsed] = ["cart", "web"].map(samples::labels);
    Row { position: Position::default(), stream, metadata: Labels::default(), parsed, line: line.to_vec() }
}

pub fn check(bytes: &[u8]) -> Option<()> {
    match bytes.split_first()? {
        (0, bytes) => round_trip(bytes).map(check_algebra),
        (1, bytes) => round_trip::<Labels>(bytes).map(drop),
        (2, bytes) => round_trip::<TenantId>(bytes).map(drop),
        (3, bytes) => round_trip::<Summary>(bytes).map(|summary| drop(summary.partition.to_string())),
        (4, bytes) => round_trip::<Batches>(bytes).map(drop),
        (5, bytes) => round_trip::<Grid>(bytes).map(drop),
        (6, bytes) => round_trip::<RowList>(bytes).map(drop),
        _ => None,
    }
}

fn round_trip<T: Wire + PartialEq + Debug>(bytes: &[u8]) -> Option<T> {
    let value = T::from_wire(bytes).ok()?;
    assert_eq!(T::from_wire(&value.to_wire()).as_ref(), Ok(&value));
    Some(value)
}

fn check_algebra(coverage: Coverage) {
    let other = samples::coverage();
    let (mut only, both) = (coverage.minus(&other), coverage.intersection(&other));
    assert!(!only.overlaps(&other) && other.covers(&both));
    only.add(&both);
    assert_eq!((only.len(), &only), (coverage.len(), &coverage));
}
