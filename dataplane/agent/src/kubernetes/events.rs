//! Reads Kubernetes events in the order of their resource versions, which also serve as their marks.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use kube::Api;
use kube::api::{DynamicObject, ListParams, WatchEvent, WatchParams};
use logboom_model::{Error, Result};
use serde_json::json;
use tokio::time::timeout;

use super::api_error;
use super::lane::{Feed, Line};
use super::objects::{core_resource, time};
use crate::overlap::Anchor;
use crate::pipeline::Raw;

const PAGE_SIZE: u32 = 250;
const LIST_DEADLINE: Duration = Duration::from_secs(60);

/// The API server ends a watch sooner than this, so a longer silence is a broken connection.
const MAX_SILENCE: Duration = Duration::from_secs(330);

pub(super) fn target_id(namespace: Option<&str>) -> String {
    format!("events/{}", namespace.unwrap_or("*"))
}

pub(super) struct Reader {
    pub feed: Feed,
    /// `None` is all but those in `except`.
    pub namespace: Option<String>,
    pub except: Vec<String>,
    pub last: Option<Anchor>,
}

impl Reader {
    pub async fn run(mut self) {
        let api = self.feed.home.api(&core_resource("Event"), self.namespace.as_deref());
        let mut retrier = self.feed.context.client.retrier("watch events");
        loop {
            let Err(error) = self.list_and_watch(&api).await;
            self.feed.target.set_read_error(Some(&error));
            retrier.persist(&error).await;
        }
    }

    async fn list_and_watch(&mut self, api: &Api<DynamicObject>) -> Result<std::convert::Infallible> {
        let silent = |_| Error::unavailable("the API server is silent");
        let (mut page, mut lines) = (ListParams::default().limit(PAGE_SIZE), Vec::new());
        let mut version = loop {
            let listed = timeout(LIST_DEADLINE, api.list(&page)).await.map_err(silent)?.map_err(api_error)?;
            lines.extend(listed.items.iter().filter_map(|event| self.line(event)));
            page.continue_token = listed.metadata.continue_.filter(|token| !token.is_empty());
            if page.continue_token.is_none() {
                break listed.metadata.resource_version.unwrap_or_default();
            }
        };
        self.feed.target.set_read_error(None);
        lines.sort_by_key(|line| line.mark);
        for some in lines.chunks(PAGE_SIZE as usize) {
            self.give(some.to_vec()).await;
        }
        loop {
            let opened = timeout(LIST_DEADLINE, api.watch(&WatchParams::default(), &version)).await;
            let mut changes = opened.map_err(silent)?.map_err(api_error)?.boxed();
            while let Some(change) =
                timeout(MAX_SILENCE, changes.try_next()).await.map_err(silent)?.map_err(api_error)?
            {
                match change {
                    WatchEvent::Added(event) | WatchEvent::Modified(event) => {
                        self.give(self.line(&event).into_iter().collect()).await;
                        version = event.metadata.resource_version.unwrap_or(version);
                    }
                    WatchEvent::Bookmark(bookmark) => version = bookmark.metadata.resource_version,
                    WatchEvent::Deleted(_) => {}
                    WatchEvent::Error(status) => return Err(Error::unavailable(status.message)),
                }
            }
        }
    }

    async fn give(&mut self, lines: Vec<Line>) {
        self.last = lines.last().map(|line| line.mark).or(self.last);
        self.feed.give(lines).await;
    }

    /// An event as a line, if it is new and of this target's namespaces.
    fn line(&self, event: &DynamicObject) -> Option<Line> {
        let mark = Anchor { at: event.metadata.resource_version.as_ref()?.parse().ok()?, nth: 0 };
        let namespace = event
            .metadata
            .namespace
            .as_ref()
            .filter(|namespace| !self.except.contains(namespace) && Some(mark) > self.last)?;
        let (data, now) = (&event.data, self.feed.context.host.now());
        let source = [&data["reportingComponent"], &data["source"]["component"]]
            .into_iter()
            .find(|name| name.as_str().is_some_and(|name| !name.is_empty()));
        let line = json!({
            "type": data["type"],
            "reason": data["reason"],
            "kind": data["involvedObject"]["kind"],
            "name": data["involvedObject"]["name"],
            "message": data["message"],
            "count": data["count"].as_u64().or(data["series"]["count"].as_u64()).unwrap_or(1),
            "source": source,
        });
        let timestamp = [&data["series"]["lastObservedTime"], &data["lastTimestamp"], &data["eventTime"]]
            .into_iter()
            .find_map(time);
        let raw = Raw::new(timestamp.unwrap_or(now), line.to_string().into(), false, mark);
        Some(Raw { namespace: self.namespace.is_none().then(|| namespace.as_str().into()), ..raw })
    }
}
