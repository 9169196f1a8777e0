//! What a scan can test on raw bytes, before and instead of the pipeline.

use super::Stage;
use crate::regex::literals::{Clause, rank};

/// Further clauses rule out too little to pay for their search.
const MAX_CLAUSES: usize = 8;

/// An AND of ORs of literals. It never rejects a line that the pipeline passes.
#[derive(Debug, Clone)]
pub struct Prefilter {
    clauses: Vec<Clause>,
    /// Whether the clauses say all that the line filters do.
    covers_line_filters: bool,
    only_line_filters: bool,
}

impl Prefilter {
    pub(super) fn new(stages: &[Stage]) -> Self {
        let mut clauses = Vec::new();
        let mut exact = !stages.iter().any(Stage::rewrites_line);
        for stage in stages.iter().take_while(|stage| !stage.rewrites_line()) {
            if let Stage::Line(filter) = stage {
                let demands = filter.demands();
                exact &= demands.exact;
                clauses.extend(demands.clauses);
            }
        }
        clauses.sort_by(|a, b| rank(a).cmp(&rank(b)).then_with(|| a.cmp(b)));
        clauses.dedup();
        exact &= clauses.len() <= MAX_CLAUSES;
        clauses.truncate(MAX_CLAUSES);
        let only_line_filters = stages.iter().all(|stage| matches!(stage, Stage::Line(_)));
        Self { clauses, covers_line_filters: exact, only_line_filters }
    }

    /// Every raw line that passes the pipeline contains a literal of each clause. A clause has 1 to 16 literals, none
    /// of them empty. The most selective clause is first.
    pub fn clauses(&self) -> &[Vec<Vec<u8>>] {
        &self.clauses
    }

    /// Whether every line that satisfies the clauses passes the pipeline, with its text and its labels unchanged.
    pub fn is_exact(&self) -> bool {
        self.covers_line_filters && self.only_line_filters
    }

    /// Whether the pipeline passes every line.
    pub fn passes_every_line(&self) -> bool {
        self.is_exact() && self.clauses.is_empty()
    }

    pub(crate) fn covers_line_filters(&self) -> bool {
        self.covers_line_filters
    }
}
