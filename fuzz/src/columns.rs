//! Any lines, stored in columns: they come back as they were, and a count finds what a plain loop does.

use logboom_host::Host;
use logboom_logql::{Query, parse};
use logboom_model::{BatchBuilder, Metadata, TenantId, TimeRange};
use logboom_segment::build;
use logboom_segment::scan::{self, Batches, Piece, Scan};

use crate::samples::{self, BUDGET, LINES, NOW};

/// Enough repeats for columns to pay.
const ROWS: usize = 48;

/// A needle, then lines.
pub fn seeds() -> Vec<Vec<u8>> {
    ["503,\"took", "miss\" status=2", "0.0.9"]
        .map(|needle| [&[needle.as_bytes()], &LINES[..]].concat().join(&b'\n'))
        .into()
}

pub fn check(bytes: &[u8]) -> Option<()> {
    let mut texts = bytes.split(|byte| *byte == b'\n');
    let needle: String = texts.next()?.iter().take(64).map(|byte| format!("\\x{byte:02x}")).collect();
    let (labels, lines) = (samples::labels("cart"), Vec::from_iter(texts.take(ROWS / 3).cycle().take(ROWS)));
    let mut builder = BatchBuilder::default();
    lines.iter().for_each(|line| builder.push(&labels, NOW, line, Metadata::default()));
    let built = build(&TenantId::default(), 0, [(samples::stamp(0), builder.finish(TenantId::default())?)]);
    let segment = crate::segment::open(&built.expect("a batch is built").remove(0).bytes).expect("a segment opens");

    let mut stored = Vec::new();
    segment.dump_part(0, |_, _, line, _| Ok(stored.push(line.to_vec()))).expect("a new segment is intact");
    assert_eq!(stored, lines);

    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().ok()?;
    let stages = [&format!("|= \"{needle}\""), "| json | status > 9 or a!=`` | drop __error__", "| logfmt | a=``"];
    for stages in stages {
        let text = format!("sum by (level) (count_over_time({{app=`cart`}} {stages} [1h]))");
        let Ok(Query::Metric(query)) = parse(&text) else { panic!("{text} is not a metric query") };
        let (leaf, grid) = (&query.ranges()[0], samples::grid());
        let mut plain = leaf.accumulator(&grid, BUDGET);
        plain.set_stream(&labels);
        let want = lines.iter().try_for_each(|line| plain.add(NOW, line, Metadata::default())).map(|()| plain.finish());
        let pieces = Piece::of_segment(&segment, &segment.summary().coverage, false, &Default::default());
        let got = runtime.block_on(async {
            let (host, range, batches) = (Host::simulated(0, NOW), TimeRange::ALL, Batches::All);
            scan::metric(
                Scan { host, tenant: Default::default(), pieces, range, batches, erasures: Vec::new(), witness: None },
                leaf,
                &grid,
                BUDGET,
            )
            .await
        });
        let [got, want] =
            [got.map(|(partial, _)| partial), want].map(|it| query.evaluate(&grid, vec![it.ok()?], BUDGET).ok());
        assert_eq!(got, want, "{text}");
    }
    Some(())
}
