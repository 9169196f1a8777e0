//! `labels`, `label/NAME/values` and `series`: three views of the streams that have entries in a range.

use std::collections::BTreeSet;
use std::time::Duration;

use axum::extract::Path;
use logboom_logql::Selector;
use logboom_model::{Labels, Result};

use super::{DEFAULT_SINCE, encode, time_range};
use crate::failure::Reply;
use crate::json::Json;
use crate::pages::Effort;
use crate::request::Read;

/// How far back labels and their values are listed by default.
const LABELS_SINCE: Duration = Duration::from_secs(6 * 3600);

pub async fn names(read: Read) -> Reply {
    let (streams, effort) = streams(&read, read.params.get("query"), LABELS_SINCE).await?;
    let names: BTreeSet<_> = streams.iter().flat_map(Labels::iter).map(|(name, _)| name).collect();
    Ok(encode::success(&effort, |out| _ = out.strings(names)))
}

pub async fn values(Path(name): Path<String>, read: Read) -> Reply {
    let (streams, effort) = streams(&read, read.params.get("query"), LABELS_SINCE).await?;
    let values: BTreeSet<_> = streams.iter().filter_map(|labels| labels.get(&name)).collect();
    Ok(encode::success(&effort, |out| _ = out.strings(values)))
}

pub async fn series(read: Read) -> Reply {
    let selectors: Vec<_> = read.params.all("match[]").chain(read.params.all("match")).collect();
    let (streams, effort) = streams(&read, selectors, DEFAULT_SINCE).await?;
    Ok(encode::success(&effort, |out| {
        _ = out.raw("[").each(&streams, |out, labels| _ = out.object(labels.iter())).raw("]")
    }))
}

/// The streams that any of `selectors` selects; with none, all streams.
async fn streams(
    read: &Read,
    selectors: impl IntoIterator<Item = &str>,
    default_since: Duration,
) -> Result<(Vec<Labels>, Effort)> {
    let mut selectors = selectors.into_iter().map(Selector::parse).collect::<Result<Vec<_>, _>>()?;
    if selectors.is_empty() {
        selectors.push(Selector::all());
    }
    let mut effort = Effort::default();
    let answer = read.member.querier().series(&read.scope, &selectors, time_range(read, default_since)?).await?;
    Ok((effort.take(answer), effort))
}
