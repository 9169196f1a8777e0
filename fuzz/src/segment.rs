//! A segment file: opened, verified, dumped, scanned and merged.

use std::hint::black_box;
use std::sync::{Arc, LazyLock};

use logboom_host::Host;
use logboom_logql::{LogQuery, Query, Selector, parse};
use logboom_model::{Direction, TenantId, TimeRange};
use logboom_segment::scan::{self, Batches, Paging, Piece, Scan};
use logboom_segment::{Segment, build, merge};

use crate::samples::{self, BUDGET, NOW};

static QUERIES: LazyLock<[Query; 5]> = LazyLock::new(|| {
    let texts = [
        r#"{app=~".+"}"#,
        r#"{app="cart"} |= "level=info msg=\"cache miss\" status=200""#,
        r#"sum by (app) (bytes_over_time({app=~".+"}[1h]))"#,
        r#"count_over_time({app="web"} |= "GET" [1m])"#,
        r#"sum(count_over_time({app="web"} | json | status >= 500 | __error__="" [1m]))"#,
    ];
    texts.map(|text| parse(text).expect("the query is valid"))
});

pub fn seeds() -> Vec<Vec<u8>> {
    let file = |batches: u64| {
        let batches = (0..batches).map(|sequence| (samples::stamp(sequence), samples::batch()));
        build(&TenantId::default(), 0, batches).expect("the batches are valid").remove(0).bytes
    };
    vec![file(1), file(5)]
}

pub(crate) fn open(bytes: &[u8]) -> Option<Arc<Segment>> {
    Segment::open(samples::folder_with("segment", bytes).1).ok().map(Arc::new)
}

pub fn check(bytes: &[u8]) -> Option<()> {
    let segment = open(bytes)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let scanned = runtime.expect("a runtime starts").block_on(scan_in_every_way(&segment));
    let dumped = (0..segment.part_count()).try_for_each(|part| {
        segment.dump_part(part, |labels, position, line, metadata| {
            black_box((labels, position, line, metadata.iter().count()));
            Ok(())
        })
    });
    let merged = merge(&[segment.clone(), segment.clone()], &[], std::io::sink());
    (scanned && dumped.is_ok() && merged.is_ok() && segment.verify().is_ok()).then_some(())
}

async fn scan_in_every_way(segment: &Arc<Segment>) -> bool {
    let (host, cache) = (Host::simulated(0, NOW), Arc::default());
    let scan = || Scan {
        tenant: Default::default(),
        host: host.clone(),
        pieces: Piece::of_segment(segment, &segment.summary().coverage, false, &cache),
        range: TimeRange::ALL,
        batches: Batches::All,
        erasures: Vec::new(),
        witness: None,
    };
    let lines = async |query: &LogQuery| {
        let paging = Paging { direction: Direction::Backward, after: None, limit: 5, max_bytes: BUDGET.max_bytes };
        scan::logs(scan(), query, paging).await.is_ok()
    };
    let mut whole = scan::series(scan(), vec![Selector::all()], BUDGET).await.is_ok();
    for query in QUERIES.iter() {
        whole &= match query {
            Query::Log(query) => lines(query).await,
            Query::Metric(query) => scan::metric(scan(), &query.ranges()[0], &samples::grid(), BUDGET).await.is_ok(),
        };
    }
    whole
}
