//! Reading a log query page by page, and noting which nodes its answer went without.

use std::collections::BTreeMap;

use axum::response::Response;
use http::HeaderValue;
use logboom_logql::LogQuery;
use logboom_member::{Answer, Paging};
use logboom_model::{Result, Row, ScanStats};

use crate::request::Read;

/// The most rows that are asked for at once. A page is also bounded by bytes.
const PAGE_ROWS: usize = 65_536;

/// What one or more answers cost, and what they lack.
#[derive(Debug, Default)]
pub struct Effort {
    /// By the name of the member: that name with the reason, which may differ from one answer to the next.
    pub missing: BTreeMap<String, String>,
    pub stats: ScanStats,
}

impl Effort {
    /// Adds an answer's share, and returns its value.
    pub fn take<T>(&mut self, answer: Answer<T>) -> T {
        let name = |entry: &str| entry.split(' ').next().unwrap_or_default().to_owned();
        self.missing.extend(answer.missing.into_iter().map(|entry| (name(&entry), entry)));
        self.stats += answer.stats;
        answer.value
    }

    /// What a reader is told, if the answer is partial.
    pub fn warning(&self) -> Option<String> {
        listed(self.missing.values()).map(|entries| format!("this answer is partial; missing: {entries}"))
    }

    /// Adds the header of a partial answer.
    pub fn mark(&self, mut response: Response) -> Response {
        if let Some(names) = listed(self.missing.keys()) {
            let names = HeaderValue::try_from(names).unwrap_or(HeaderValue::from_static("unknown"));
            response.headers_mut().insert("x-logboom-missing", names);
        }
        response
    }
}

fn listed<'a>(items: impl Iterator<Item = &'a String>) -> Option<String> {
    items.cloned().reduce(|list, item| format!("{list}, {item}"))
}

/// The pages of one log query.
pub struct Pages {
    query: LogQuery,
    /// Its limit is what is left to read, and `after` is the last row that was read.
    paging: Paging,
    pub effort: Effort,
}

impl Pages {
    pub fn new(query: LogQuery, paging: Paging) -> Self {
        Self { query, paging, effort: Effort::default() }
    }

    pub fn has_more(&self) -> bool {
        self.paging.limit > 0
    }

    /// The next page, which may be empty; `None` after the last.
    pub async fn next(&mut self, read: &Read) -> Result<Option<Vec<Row>>> {
        let Paging { limit, after, .. } = self.paging;
        if !self.has_more() {
            return Ok(None);
        }
        let paging = Paging { limit: limit.min(PAGE_ROWS), ..self.paging };
        let page = self.effort.take(read.member.querier().logs(&read.scope, &self.query, paging).await?);
        self.paging.limit = if page.more { limit.saturating_sub(page.rows.len()) } else { 0 };
        self.paging.after = page.rows.last().map(|row| row.position).or(after);
        Ok(Some(page.rows))
    }
}
