//! An agent inside Kubernetes: watches the pool, the configs and the pods, and reads logs and events through the API.

mod assign;
mod container;
mod events;
mod lane;
mod mirror;
mod objects;

use std::sync::Arc;

use kube::Api;
use kube::api::{ApiResource, DeleteParams, DynamicObject, Patch, PatchParams};
use logboom_model::agent::{Kubernetes, PodReader, Pool};
use logboom_model::scrape::Scrape;
use logboom_model::{Code, Error, Result};
use serde_json::json;

use crate::agent::Context;
use crate::config::Config;
use crate::supervisor::Plan;
use assign::{Me, assign};
pub(crate) use lane::Lane;
use mirror::Mirror;
pub(crate) use objects::ContainerState;
use objects::{Pod, config_resource, core_resource};

/// The API server, and the LogCluster that the agent works for.
#[derive(Clone)]
pub(crate) struct Home {
    client: kube::Client,
    settings: Kubernetes,
}

fn api_error(error: kube::Error) -> Error {
    match error {
        kube::Error::Api(status) => Error::new(Code::from_http_status(status.code), status.message),
        other => Error::unavailable(other.to_string()),
    }
}

impl Home {
    /// Uses the pod's service account, whose token the client reads again as it is rotated.
    pub async fn connect(settings: Kubernetes) -> Result<Self> {
        if [&settings.cluster, &settings.namespace, &settings.pool].iter().any(|name| name.is_empty()) {
            return Err(Error::invalid("kubernetes needs cluster, namespace and pool"));
        }
        let mut config =
            kube::Config::infer().await.map_err(|error| Error::invalid(format!("cannot reach Kubernetes: {error}")))?;
        // A quiet log is no broken one. Each kind of call has its own deadline.
        config.read_timeout = None;
        Ok(Self { client: config.try_into().map_err(api_error)?, settings })
    }

    pub fn is_node_agent(&self) -> bool {
        self.settings.pod_log_dir.is_some()
    }

    fn api(&self, resource: &ApiResource, namespace: Option<&str>) -> Api<DynamicObject> {
        match namespace {
            Some(namespace) => Api::namespaced_with(self.client.clone(), namespace, resource),
            None => Api::all_with(self.client.clone(), resource),
        }
    }

    /// One for each namespace that may be watched.
    fn apis(&self, resource: &ApiResource) -> Vec<Api<DynamicObject>> {
        match &self.settings.watch_namespaces[..] {
            [] => vec![self.api(resource, None)],
            namespaces => namespaces.iter().map(|namespace| self.api(resource, Some(namespace))).collect(),
        }
    }

    /// The name of a config in the LogCluster's namespace, which is the only one that the agent writes to.
    fn own_name<'a>(&self, name: &'a str) -> Result<&'a str> {
        let bare = name.strip_prefix(&self.settings.namespace).and_then(|rest| rest.strip_prefix('/')).unwrap_or(name);
        crate::folder::check_name(bare).map_err(|error| {
            error.context(format!("only configs of namespace {} can be changed here", self.settings.namespace))
        })
    }

    pub async fn put_config(&self, name: &str, scrape: &Scrape) -> Result<()> {
        let (name, resource) = (self.own_name(name)?, config_resource());
        let mut spec = json!(scrape);
        spec["cluster"] = json!({"name": self.settings.cluster});
        let object = Patch::Apply(DynamicObject::new(name, &resource).data(json!({"spec": spec})));
        let api = self.api(&resource, Some(&self.settings.namespace));
        api.patch(name, &PatchParams::apply("logboom-agent").force(), &object).await.map(drop).map_err(api_error)
    }

    pub async fn delete_config(&self, name: &str) -> Result<()> {
        let api = self.api(&config_resource(), Some(&self.settings.namespace));
        api.delete(self.own_name(name)?, &DeleteParams::default()).await.map(drop).map_err(api_error)
    }

    pub fn full_name(&self, name: &str) -> String {
        if name.contains('/') { name.into() } else { format!("{}/{name}", self.settings.namespace) }
    }
}

/// Keeps what was known if it is equal, so that a change that does not matter wakes nobody.
fn unless_equal<T: PartialEq>(new: Option<T>, known: Option<&Arc<T>>) -> Option<Arc<T>> {
    new.map(|new| known.filter(|known| ***known == new).cloned().unwrap_or_else(|| Arc::new(new)))
}

/// Finds out what this agent is to read.
pub(crate) struct Discovery {
    context: Arc<Context>,
    home: Home,
    pools: Mirror<Pool>,
    /// The newest that was seen. It stays if its ConfigMap goes.
    pool: Option<Arc<Pool>>,
    /// Each is watched only while it is needed, since the agent has the right to only then.
    configs: Option<Mirror<Config>>,
    pods: Option<Mirror<Pod>>,
}

impl Discovery {
    pub fn start(context: Arc<Context>, home: Home) -> Self {
        let (api, name) = (home.api(&core_resource("ConfigMap"), Some(&home.settings.namespace)), &home.settings.pool);
        let pools = Mirror::start(&context, vec![api], Some(format!("metadata.name={name}")), |object, known| {
            unless_equal(objects::pool(object), known)
        });
        Self { context, home, pools, pool: None, configs: None, pods: None }
    }

    /// Reads the pool now, in case its watch is behind.
    pub async fn refresh(&mut self) {
        let (api, name) =
            (self.home.api(&core_resource("ConfigMap"), Some(&self.home.settings.namespace)), &self.home.settings.pool);
        let only = kube::api::ListParams::default().fields(&format!("metadata.name={name}"));
        if let Ok(Ok(listed)) = tokio::time::timeout(std::time::Duration::from_secs(2), api.list(&only)).await {
            let fresh = listed.items.into_iter().find_map(objects::pool).map(Arc::new);
            self.pool = fresh.or(self.pool.take());
        }
    }

    /// What to read now, or why that is not known yet.
    pub fn plan(&mut self) -> Result<Plan> {
        let watched = self.pools.objects().and_then(|mut pools| pools.pop());
        self.pool = self.pool.take().into_iter().chain(watched).max_by_key(|pool| pool.generation);
        let unknown = |what: &str, error: Option<Error>| {
            error.unwrap_or_else(|| Error::unavailable(format!("it has yet to read {what}")))
        };
        let pool = self.pool.clone().ok_or_else(|| unknown("the pool's ConfigMap", self.pools.error()))?;
        let (context, home) = (&self.context, &self.home);
        if pool.namespaces.is_empty() {
            (self.configs, self.pods) = (None, None);
            return Ok(Plan { generation: pool.generation, ..Plan::default() });
        }

        let mirror = self.configs.get_or_insert_with(|| {
            let settings = home.settings.clone();
            Mirror::start(context, home.apis(&config_resource()), None, move |object, known: Option<&Arc<Config>>| {
                let new = objects::config(object, &settings)?;
                Some(
                    known
                        .filter(|known| (known.generation, &known.scrape) == (new.generation, &new.scrape))
                        .cloned()
                        .unwrap_or_else(|| Arc::new(new)),
                )
            })
        });
        let mut configs = mirror.objects().ok_or_else(|| unknown("the configs", mirror.error()))?;
        configs.retain(|config| {
            config
                .name
                .split_once('/')
                .is_some_and(|(namespace, _)| pool.namespaces.iter().any(|served| served == namespace))
        });

        let reads_pods = pool.pods == if home.is_node_agent() { PodReader::NodeAgents } else { PodReader::Scrapers };
        let pods = if reads_pods && configs.iter().any(|config| config.scrape.pods.is_some()) {
            let mirror = self.pods.get_or_insert_with(|| {
                let on_this_node = home.is_node_agent().then(|| format!("spec.nodeName={}", context.name));
                Mirror::start(context, home.apis(&core_resource("Pod")), on_this_node, |object, known| {
                    unless_equal(objects::pod(object), known)
                })
            });
            mirror.objects().ok_or_else(|| unknown("the pods", mirror.error()))?
        } else {
            self.pods = None;
            Vec::new()
        };

        let Kubernetes { pod_log_dir, watch_namespaces, .. } = &home.settings;
        let me =
            Me { name: &context.name, pod_log_dir: pod_log_dir.as_deref(), watch_namespaces, labels: &context.labels };
        Ok(Plan {
            generation: pool.generation,
            wanted: assign(&me, &pool, &configs, pods.iter().map(|pod| &**pod)),
            configs: configs.into_iter().map(|config| (config.name.clone(), config)).collect(),
            live_pods: self.pods.is_some().then(|| pods.iter().map(|pod| pod.uid.clone()).collect()),
        })
    }
}
