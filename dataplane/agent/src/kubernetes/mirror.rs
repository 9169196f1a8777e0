//! Keeps a copy of some objects. Errors of a watch are routine, and a new list replaces all that was known.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::StreamExt;
use kube::api::DynamicObject;
use kube::runtime::watcher::{self, Event};
use kube::{Api, ResourceExt};
use logboom_host::Task;
use logboom_model::Error;
use parking_lot::Mutex;

use crate::agent::Context;

/// Objects in one answer of a list, which bounds the memory of listing.
const PAGE_SIZE: u32 = 100;

/// By `namespace/name`.
type Objects<T> = BTreeMap<String, Arc<T>>;

struct View<T> {
    /// `None` until the first list is complete.
    objects: Option<Objects<T>>,
    error: Option<Error>,
}

type Shared<T> = Arc<Mutex<View<T>>>;

/// Dropping it ends its watches.
pub(super) struct Mirror<T> {
    views: Vec<(Shared<T>, Task<()>)>,
}

impl<T: Send + Sync + 'static> Mirror<T> {
    /// Mirrors what each of `apis` has that matches `fields`. `keep` is given each object and what was kept of it
    /// before, and returns that same value if nothing that matters has changed.
    pub fn start(
        context: &Arc<Context>,
        apis: Vec<Api<DynamicObject>>,
        fields: Option<String>,
        keep: impl Fn(DynamicObject, Option<&Arc<T>>) -> Option<Arc<T>> + Clone + Send + Sync + 'static,
    ) -> Self {
        let watch = |api| {
            let view = Arc::new(Mutex::new(View { objects: None, error: None }));
            let settings =
                watcher::Config { field_selector: fields.clone(), ..watcher::Config::default().page_size(PAGE_SIZE) };
            (view.clone(), context.host.task(follow(context.clone(), api, settings, view, keep.clone())))
        };
        Self { views: apis.into_iter().map(watch).collect() }
    }

    /// All objects, once every list is complete.
    pub fn objects(&self) -> Option<Vec<Arc<T>>> {
        let of = |view: &Mutex<View<T>>| Some(view.lock().objects.as_ref()?.values().cloned().collect::<Vec<_>>());
        self.views.iter().map(|(view, _)| of(view)).collect::<Option<Vec<_>>>().map(|lists| lists.concat())
    }

    pub fn error(&self) -> Option<Error> {
        self.views.iter().find_map(|(view, _)| view.lock().error.clone())
    }
}

async fn follow<T>(
    context: Arc<Context>,
    api: Api<DynamicObject>,
    settings: watcher::Config,
    view: Shared<T>,
    keep: impl Fn(DynamicObject, Option<&Arc<T>>) -> Option<Arc<T>>,
) {
    let (url, mut retrier) = (api.resource_url().to_string(), context.client.retrier("watch Kubernetes"));
    let (mut events, mut listed) = (watcher::watcher(api, settings).boxed(), Objects::new());
    let key = |object: &DynamicObject| format!("{}/{}", object.namespace().unwrap_or_default(), object.name_any());
    while let Some(event) = events.next().await {
        let event = match event {
            Ok(event) => event,
            Err(error) => {
                let error = Error::unavailable(format!("watching {url}: {error}"));
                view.lock().error = Some(error.clone());
                retrier.persist(&error).await;
                continue;
            }
        };
        let View { objects, error } = &mut *view.lock();
        let known = |key: &str| objects.as_ref()?.get(key);
        let changed = match event {
            Event::Init => {
                listed.clear();
                continue;
            }
            Event::InitApply(object) => {
                let key = key(&object);
                listed.extend(keep(object, known(&key)).map(|kept| (key, kept)));
                false
            }
            Event::InitDone => {
                *objects = Some(std::mem::take(&mut listed));
                true
            }
            Event::Apply(object) => {
                let key = key(&object);
                let kept = keep(object, known(&key));
                let changed = kept.as_ref().map(Arc::as_ptr) != known(&key).map(Arc::as_ptr);
                let objects = objects.get_or_insert_default();
                objects.remove(&key);
                objects.extend(kept.map(|kept| (key, kept)));
                changed
            }
            Event::Delete(object) => objects.get_or_insert_default().remove(&key(&object)).is_some(),
        };
        *error = None;
        retrier.reset();
        if changed {
            context.changed.notify_one();
        }
    }
}
