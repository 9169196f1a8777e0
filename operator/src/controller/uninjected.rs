//! Reports pods that asked for a sidecar and have none. The webhook fails open, so nothing else would tell.

use std::collections::HashSet;
use std::pin::pin;

use futures::StreamExt;
use k8s_openapi::api::core::v1::Pod;
use kube::api::PartialObjectMeta;
use kube::runtime::events::EventType;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Resource, ResourceExt};

use super::Shell;
use super::watch::{self, Pace, Scope, survive};
use crate::injector::{INJECT, INJECTED, REFUSAL};

const UNANSWERED: &str =
    "the webhook did not answer when it was created, or does not serve its namespace; delete the pod to try again";

/// Counts them, and gives each that appears an event. Runs until it is dropped.
pub(super) async fn report(shell: &Shell, scope: Scope) {
    let selector = watcher::Config::default().labels(&format!("{INJECT}=true,!{INJECTED}"));
    let events = watcher(watch::api::<PartialObjectMeta<Pod>>(&shell.client, &scope), selector);
    let mut events = pin!(events.backoff(Pace::new(&shell.host)));
    let (mut known, mut listed) = (HashSet::new(), HashSet::new());
    while let Some(event) = events.next().await {
        let before = known.len();
        match survive(event) {
            Some(watcher::Event::Init) => listed.clear(),
            Some(watcher::Event::InitApply(pod)) => drop(listed.insert(pod.uid())),
            Some(watcher::Event::InitDone) => known = std::mem::take(&mut listed),
            Some(watcher::Event::Delete(pod)) => drop(known.remove(&pod.uid())),
            Some(watcher::Event::Apply(pod)) if known.insert(pod.uid()) => {
                let why = pod.annotations().get(REFUSAL).map_or(UNANSWERED, String::as_str);
                let note = format!("This pod has no log sidecar: {why}");
                shell.publish(&pod.object_ref(&()), EventType::Warning, "SidecarNotInjected", note).await;
            }
            Some(watcher::Event::Apply(_)) | None => {}
        }
        shell.metrics.uninjected.inc_by(known.len() as i64 - before as i64);
    }
}
