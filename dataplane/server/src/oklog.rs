//! OK Log's `/store/query` and `/store/stream`: a text or a regex over all of a tenant's streams.

use std::time::{Duration, Instant};

use axum::response::IntoResponse;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use logboom_logql::{Grid, LogQuery, Query};
use logboom_member::{Paging, Start};
use logboom_model::{Direction, Error, Result, TimeRange, Timestamp};
use ulid::Ulid;

use crate::chunked::{self, Export};
use crate::failure::Reply;
use crate::pages::{Effort, Pages};
use crate::params::{self, Params};
use crate::request::Read;
use crate::row_format::{RowFormat, ulid_time};

const DEFAULT_WINDOW: Duration = Duration::from_secs(3);

/// `GET /store/query` gives records, and statistics in its headers. `HEAD` gives the statistics and searches nothing.
pub async fn query(method: Method, read: Read) -> Reply {
    let began = Instant::now();
    let query = filter(&read.params)?;
    let range = range(&read.params)?;
    let mut effort = Effort::default();
    let size = line_bytes(&read, range, &mut effort).await?;
    let mut headers = HeaderMap::new();
    let mut put = |name: &'static str, value: &dyn ToString| {
        // Only `q` can hold what no header may; it is then left out.
        if let Ok(value) = HeaderValue::try_from(value.to_string()) {
            headers.insert(name, value);
        }
    };
    put("x-oklog-from", &range.start);
    put("x-oklog-to", &range.last());
    put("x-oklog-q", &read.params.get("q").unwrap_or_default());
    put("x-oklog-regex", &read.params.switch("regex")?);
    put("x-oklog-max-data-set-size", &size);
    put("x-oklog-segments-queried", &(effort.stats.blocks_read + effort.stats.blocks_skipped));
    put("x-oklog-nodes-queried", &read.member.topology().members.len());

    let limit = if method == Method::HEAD { 0 } else { usize::MAX };
    let mut pages = Pages::new(query, Paging { range, direction: Direction::Forward, limit, after: None });
    pages.effort = effort;
    let export = Export::start(read, pages, RowFormat::OkLog).await?;
    let missing = export.pages.effort.missing.len();
    put("x-oklog-error-count", &missing);
    put("x-oklog-duration", &format!("{:?}", began.elapsed()));
    Ok((if missing == 0 { StatusCode::OK } else { StatusCode::PARTIAL_CONTENT }, headers, export).into_response())
}

/// `GET /store/stream`
pub async fn stream(read: Read) -> Reply {
    let query = filter(&read.params)?;
    let window = read.params.duration("window")?.unwrap_or(DEFAULT_WINDOW);
    Ok(chunked::live(read, query, Start::Live, window, RowFormat::OkLog).await?)
}

fn filter(params: &Params) -> Result<LogQuery> {
    let regex = params.switch("regex")?;
    let query = LogQuery::everything(params.get("q").map(|text| (text, regex)));
    query.map_err(|error| Error::invalid(format!("parameter q: {}", error.message)))
}

/// `from` and `to` are both inside the range.
fn range(params: &Params) -> Result<TimeRange> {
    let bound = |name| {
        let read = |text: &str| Ulid::from_string(text).ok().map(ulid_time).or_else(|| params::time(text));
        params.read(name, "a time in RFC 3339 or a ULID", read)
    };
    let range = params::ordered(bound("from")?.unwrap_or(Timestamp::MIN), bound("to")?.unwrap_or(Timestamp::MAX))?;
    Ok(TimeRange::new(range.start, range.end.next()))
}

/// The size of all lines in `range` since 1970, which the stores' indexes mostly know.
async fn line_bytes(read: &Read, range: TimeRange, effort: &mut Effort) -> Result<f64> {
    let last = range.last().min(read.node.host.now() + read.member.settings().limits.max_future.0);
    let millis = last.since(range.start.max(Timestamp(0))).as_millis() + 1;
    match logboom_logql::parse_trusted(&format!("sum(bytes_over_time({{}}[{millis}ms]))"))? {
        Query::Metric(query) => {
            let series = effort.take(read.member.querier().metric(&read.scope, &query, &Grid::instant(last)).await?);
            Ok(series.iter().flat_map(|series| &series.points).fold(0.0, |sum, (_, bytes)| sum + bytes))
        }
        Query::Log(_) => unreachable!("a sum is a metric query"),
    }
}
