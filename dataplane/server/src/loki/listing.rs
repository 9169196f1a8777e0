//! `labels`, `label/NAME/values` and `series`: three views of the streams that have entries in a range.

use std::collections::BTreeSet;
use std::time::Duration;

use axum::extract::Path;
use logboom_logql::Selector;
use logboom_model::Labels;

use super::{DEFAULT_SINCE, encode, respond, time_range};
use crate::failure::Reply;
use crate::json::Json;
use crate::pages::Effort;
use crate::request::Read;

/// How far back labels and their values are listed by default.
const LABELS_SINCE: Duration = Duration::from_secs(6 * 3600);

pub async fn names(read: Read) -> Reply {
    list(&read, read.params.get("query"), LABELS_SINCE, |out, streams| {
        out.strings(BTreeSet::from_iter(streams.iter().flat_map(Labels::iter).map(|(name, _)| name)));
    })
    .await
}

pub async fn values(Path(name): Path<String>, read: Read) -> Reply {
    list(&read, read.params.get("query"), LABELS_SINCE, move |out, streams| {
        out.strings(BTreeSet::from_iter(streams.iter().filter_map(|labels| labels.get(&name))));
    })
    .await
}

pub async fn series(read: Read) -> Reply {
    let selectors: Vec<_> = read.params.all("match[]").chain(read.params.all("match")).collect();
    list(&read, selectors, DEFAULT_SINCE, |out, streams| {
        out.raw("[").each(streams, |out, labels| _ = out.object(labels.iter())).raw("]");
    })
    .await
}

/// Answers with a view of the streams that any of `selectors` selects; with none, of all streams.
async fn list(
    read: &Read,
    selectors: impl IntoIterator<Item = &str>,
    default_since: Duration,
    view: impl FnOnce(&mut Vec<u8>, &[Labels]) + Send + 'static,
) -> Reply {
    let mut selectors = selectors.into_iter().map(Selector::parse).collect::<Result<Vec<_>, _>>()?;
    if selectors.is_empty() {
        selectors.push(Selector::all());
    }
    let mut effort = Effort::default();
    let streams =
        effort.take(read.member.querier().series(&read.scope, &selectors, time_range(read, default_since)?).await?);
    Ok(respond(read, streams.len(), move || encode::success(&effort, |out| view(out, &streams))).await)
}
