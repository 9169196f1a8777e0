//! Runs many queries over one batch for little more than the cost of one.
//!
//! The batch is unpacked only if some selector takes a stream of it. Then one pass finds which of all the queries'
//! literals it contains, and only the queries that can match are run.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use logboom_logql::LogQuery;
use logboom_model::codec::Wire;
use logboom_model::{Batch, Entries, RowList, Stamp};
use logboom_segment::scan::{match_batch, selects};

use super::literals::Literals;
use super::selectors::Selectors;

/// With fewer queries than this that have literals, a search for each is faster than one pass for all.
const SHARED_PASS_FROM: usize = 16;

pub(crate) struct Matcher {
    queries: Vec<(Arc<str>, LogQuery)>,
    index: OnceLock<Index>,
}

/// It knows each query by its place.
struct Index {
    selectors: Selectors,
    literals: Option<Literals>,
}

impl Matcher {
    pub fn new(queries: Vec<(Arc<str>, LogQuery)>) -> Self {
        Self { queries, index: OnceLock::new() }
    }

    /// Whether [`Self::run`] has done its slow first part.
    pub fn is_compiled(&self) -> bool {
        self.index.get().is_some()
    }

    /// For each query with matches, its rows as a [`RowList`], or `None` if they would take more than `max_bytes`.
    pub fn run(&self, stamp: Stamp, batch: &Batch, max_bytes: usize) -> Vec<(Arc<str>, Option<Bytes>)> {
        let Index { selectors, literals } = self.index.get_or_init(|| self.compile());
        let mut candidates = selectors.taking(batch.runs().iter().map(|run| &run.labels));
        if candidates.is_empty() {
            return Vec::new();
        }
        let mut entries = Entries::default();
        if batch.unpack(&mut entries).is_err() {
            return candidates.into_iter().map(|at| (self.queries[at].0.clone(), None)).collect();
        }
        let has_literals = |at: &usize| !self.queries[*at].1.prefilter().clauses().is_empty();
        if let Some(literals) =
            literals.as_ref().filter(|_| candidates.iter().copied().filter(has_literals).count() >= SHARED_PASS_FROM)
        {
            let mut present = vec![false; self.queries.len()];
            literals.search(entries.lines.bytes(), |at| present[at] = true);
            candidates.retain(|at| present[*at] || !has_literals(at));
        }
        let matches = candidates.into_iter().filter_map(|at| {
            let (text, query) = &self.queries[at];
            let (mut rows, mut bytes) = (Vec::new(), 0);
            let runs = batch.runs().iter().filter(|run| selects(query.selector(), &run.labels));
            match_batch(query, stamp, runs, &entries, |row| {
                bytes += row.memory_bytes();
                rows.push(row);
                bytes <= max_bytes
            });
            (!rows.is_empty()).then(|| (text.clone(), (bytes <= max_bytes).then(|| RowList(rows).to_wire().into())))
        });
        matches.collect()
    }

    fn compile(&self) -> Index {
        let queries = || self.queries.iter().map(|(_, query)| query);
        let clauses = queries().enumerate().filter_map(|(at, query)| Some((at, query.prefilter().clauses().first()?)));
        let literals: Vec<_> =
            clauses.flat_map(|(at, clause)| clause.iter().map(move |text| (at, &text[..]))).collect();
        Index {
            selectors: Selectors::new(queries().map(LogQuery::selector)),
            literals: (literals.len() >= SHARED_PASS_FROM).then(|| Literals::new(literals.into_iter())).flatten(),
        }
    }
}
