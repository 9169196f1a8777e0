//! Logboom's own reads: exports of any size, and live streams. Their rows carry cursors.

use axum::response::{IntoResponse, Response};
use logboom_logql::{LogQuery, Query};
use logboom_member::{Paging, Start, parse_page_cursor};
use logboom_model::{Direction, Error, Result, Timestamp};

use crate::chunked::{self, Export};
use crate::failure::Reply;
use crate::pages::Pages;
use crate::params::Params;
use crate::request::{Read, header, header_lists};
use crate::row_format::RowFormat;

/// How many rows an export has when it names no limit.
const DEFAULT_LIMIT: usize = 1000;

/// `/api/v1/query`
pub async fn query(read: Read) -> Reply {
    let params = &read.params;
    let query = log_query(params)?;
    let paging = Paging {
        range: params.range(read.node.host.now(), Timestamp::MAX, None)?,
        direction: params.direction()?.unwrap_or(Direction::Forward),
        limit: params.count("limit", 0)?.map_or(DEFAULT_LIMIT, |limit| if limit == 0 { usize::MAX } else { limit }),
        after: params.get("cursor").map(parse_page_cursor).transpose()?,
    };
    let wants_stats = params.switch("stats")?;
    let mut export = Export::start(read, Pages::new(query, paging), RowFormat::Ndjson).await?;
    export.owes_stats = wants_stats;
    Ok(export.into_response())
}

/// `/api/v1/stream`
pub async fn stream(read: Read) -> Reply<Response> {
    let Read { params, headers, node, .. } = &read;
    let query = log_query(params)?;
    // A browser reconnects with its first URL, so the header is the later of the two.
    let start = match (header(headers, "last-event-id")?.or(params.get("cursor")), params.duration("since")?) {
        (Some(cursor), _) => Start::Cursor(cursor.into()),
        (None, Some(since)) => Start::Since(node.host.now() - since),
        (None, None) => Start::Live,
    };
    let window = params.duration("window")?.unwrap_or_default();
    let format =
        if header_lists(headers, "accept", "text/event-stream") { RowFormat::Events } else { RowFormat::Ndjson };
    Ok(chunked::live(read, query, start, window, format).await?)
}

/// The parameter `query`, on a route that returns lines.
pub fn log_query(params: &Params) -> Result<LogQuery> {
    match logboom_logql::parse(params.required("query")?)? {
        Query::Log(query) => Ok(query),
        Query::Metric(_) => {
            Err(Error::invalid("this route returns lines; send a metric query to /loki/api/v1/query_range"))
        }
    }
}
