//! Which targets are this agent's: a pure function of the pool, the configs and the pods, the same on every agent.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use logboom_model::Timestamp;
use logboom_model::agent::{PodReader, Pool};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::objects::{Container, Pod};
use crate::config::{Config, Origin};
use crate::files::Log;
use crate::target::{Source, Wanted};

/// How far an agent's clock may be behind the API server's.
const CLOCK_SLACK: Duration = Duration::from_secs(3600);

/// Who is asking.
pub(super) struct Me<'a> {
    /// A scraper's name, or a node agent's node.
    pub name: &'a str,
    /// Set for a node agent.
    pub pod_log_dir: Option<&'a Path>,
    /// The only namespaces that it may watch, if there are any.
    pub watch_namespaces: &'a [String],
    pub labels: &'a BTreeMap<String, String>,
}

/// By rendezvous hashing, so that a change of one member in N moves one target in N.
fn owner<'a>(target: &str, members: &'a [String]) -> Option<&'a str> {
    let seed = xxh3_64(target.as_bytes());
    members.iter().max_by_key(|member| (xxh3_64_with_seed(member.as_bytes(), seed), *member)).map(String::as_str)
}

pub(super) fn assign<'a>(
    me: &Me<'_>,
    pool: &Pool,
    configs: &[Arc<Config>],
    pods: impl Iterator<Item = &'a Pod>,
) -> Vec<Wanted> {
    // A namespace's own config comes before one that reads everything; then the order is by name.
    let mut configs: Vec<_> = configs.iter().filter(|config| config.compiled.is_ok() || withholds(config)).collect();
    configs.sort_by_key(|config| (config.origin == Origin::Home, &config.name));
    let mut wanted = if me.pod_log_dir.is_none() { events(me, pool, &configs) } else { Vec::new() };
    for (pod, container) in pods.flat_map(|pod| pod.containers.iter().map(move |container| (pod, container))) {
        // A static pod outlives the object that mirrors it.
        let (id, since) = match pod.kubelet_uid == pod.uid {
            true => (format!("pod/{}/{}", pod.uid, container.name), pod.created - CLOCK_SLACK),
            false => (format!("pod/{}@{}/{}", pod.kubelet_uid, pod.node, container.name), Timestamp::MIN),
        };
        let (namespace, name) = (pod.namespace.clone(), container.name.clone());
        let source = match (me.pod_log_dir, pool.pods) {
            (None, PodReader::Scrapers) if owner(&id, &pool.members) == Some(me.name) => {
                Source::Container { namespace, pod: pod.name.clone(), uid: pod.uid.clone(), container: name }
            }
            (Some(logs), PodReader::NodeAgents) if pod.node == me.name => Source::Files(Log::Container(
                logs.join(format!("{namespace}_{}_{}", pod.name, pod.kubelet_uid)).join(name),
            )),
            _ => continue,
        };
        let mut selecting = configs
            .iter()
            .filter(|config| selects(config, pod, container))
            .take_while(|config| config.compiled.is_ok());
        if let Some((config, labels)) =
            selecting.find_map(|config| Some((config, config.labels(discovered(me, pod, container))?)))
        {
            let state = container.state.clone();
            wanted.push(Wanted { id, config: Arc::clone(config), labels, source, since, state });
        }
    }
    wanted
}

/// A config that keeps text out of the logs holds its pods back while it is broken. The next would store that text.
fn withholds(config: &Config) -> bool {
    config.scrape.stages.iter().any(|stage| stage.redact.is_some() || stage.drop.is_some())
}

fn selects(config: &Config, pod: &Pod, container: &Container) -> bool {
    config.scrape.pods.as_ref().is_some_and(|pods| {
        config.namespaces(&pods.namespaces).is_none_or(|namespaces| namespaces.contains(&pod.namespace))
            && (pods.containers.is_empty() || pods.containers.contains(&container.name))
            && pods.selector.matches(&pod.labels)
    })
}

/// A container's labels before relabelling. Those for rules have the names that Prometheus gives them.
fn discovered(me: &Me<'_>, pod: &Pod, container: &Container) -> BTreeMap<String, String> {
    let app =
        ["app.kubernetes.io/name", "app"].iter().find_map(|name| pod.labels.get(*name)).unwrap_or(&container.name);
    let is_init = container.is_init.to_string();
    let plain = [
        ("namespace", &pod.namespace),
        ("pod", &pod.name),
        ("container", &container.name),
        ("node", &pod.node),
        ("app", app),
        ("__meta_kubernetes_namespace", &pod.namespace),
        ("__meta_kubernetes_pod_name", &pod.name),
        ("__meta_kubernetes_pod_uid", &pod.uid),
        ("__meta_kubernetes_pod_node_name", &pod.node),
        ("__meta_kubernetes_pod_container_name", &container.name),
        ("__meta_kubernetes_pod_container_image", &container.image),
        ("__meta_kubernetes_pod_container_init", &is_init),
    ];
    let mut labels = me.labels.clone();
    labels.extend(plain.map(|(name, value)| (name.into(), value.clone())));
    for (kind, pairs) in [("label", &pod.labels), ("annotation", &pod.annotations)] {
        let name = |key: &str| {
            format!("__meta_kubernetes_pod_{kind}_{}", key.replace(|c: char| !c.is_ascii_alphanumeric(), "_"))
        };
        labels.extend(pairs.iter().map(|(key, value)| (name(key), value.clone())));
    }
    labels
}

/// One target for each namespace that a config names, and one for all the others if a config reads those.
fn events(me: &Me<'_>, pool: &Pool, configs: &[&Arc<Config>]) -> Vec<Wanted> {
    let mut claims = BTreeMap::new();
    for config in configs {
        let Some(events) = config.scrape.events.as_ref().filter(|_| config.compiled.is_ok()) else { continue };
        let named = config.namespaces(&events.namespaces).or(Some(me.watch_namespaces).filter(|only| !only.is_empty()));
        for namespace in named.map_or(vec![None], |named| named.iter().cloned().map(Some).collect()) {
            claims.entry(namespace).or_insert(config);
        }
    }
    let target = |(namespace, config): (&Option<String>, &&&Arc<Config>)| {
        let id = super::events::target_id(namespace.as_deref());
        let own =
            [Some(("job".into(), "events".into())), namespace.clone().map(|namespace| ("namespace".into(), namespace))];
        let labels = config.labels(me.labels.clone().into_iter().chain(own.into_iter().flatten()).collect())?;
        let except = claims.keys().flatten().filter(|_| namespace.is_none()).cloned().collect();
        let (source, state) = (Source::Events { namespace: namespace.clone(), except }, Default::default());
        (owner(&id, &pool.members) == Some(me.name)).then(|| Wanted {
            id,
            config: Arc::clone(config),
            labels,
            source,
            since: Timestamp::MIN,
            state,
        })
    };
    claims.iter().filter_map(target).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pod(number: usize, namespace: &str) -> Pod {
        let container = |name: &str| Container {
            name: name.into(),
            image: String::new(),
            is_init: false,
            state: Default::default(),
        };
        let (uid, labels) = (format!("u{number}"), [("app".into(), "shop".into())].into());
        let (namespace, name, node) = (namespace.into(), format!("p{number}"), "n0".into());
        Pod {
            namespace,
            name,
            kubelet_uid: uid.clone(),
            uid,
            node,
            labels,
            containers: vec![container("main")],
            ..Pod::default()
        }
    }

    fn config(name: &str, yaml: &str) -> Arc<Config> {
        let namespace = name.split('/').next().unwrap();
        let origin = if namespace == "home" { Origin::Home } else { Origin::Guest(namespace.into()) };
        Arc::new(Config::new(name.into(), 1, origin, logboom_model::yaml::parse(yaml)))
    }

    fn pool(members: usize, pods: PodReader) -> Pool {
        Pool { members: (0..members).map(|member| format!("n{member}")).collect(), pods, ..Pool::default() }
    }

    fn share(
        name: &str,
        pod_log_dir: Option<&Path>,
        pool: &Pool,
        configs: &[Arc<Config>],
        pods: &[Pod],
    ) -> Vec<Wanted> {
        assign(&Me { name, pod_log_dir, watch_namespaces: &[], labels: &BTreeMap::new() }, pool, configs, pods.iter())
    }

    #[test]
    fn each_target_of_one_config_has_one_owner_and_a_new_member_takes_only_its_share() {
        let (configs, pods): (_, Vec<_>) =
            ([config("home/all", "pods: {}")], (0..1000).map(|number| pod(number, "shop")).collect());
        let owners = |members| {
            let (pool, mut owners) = (pool(members, PodReader::Scrapers), BTreeMap::new());
            for member in &pool.members {
                share(member, None, &pool, &configs, &pods)
                    .into_iter()
                    .for_each(|one| assert!(owners.insert(one.id, member.clone()).is_none()));
            }
            assert_eq!(owners.len(), pods.len());
            owners
        };
        let (before, after) = (owners(4), owners(5));
        let moved: Vec<_> = after.iter().filter(|(id, owner)| before[*id] != **owner).map(|(_, owner)| owner).collect();
        assert!((160..240).contains(&moved.len()) && moved.iter().all(|owner| *owner == "n4"), "{} moved", moved.len());
    }

    #[test]
    fn a_pod_goes_to_its_own_namespaces_config_first_and_a_bad_config_stops_no_other() {
        let configs = [
            config("home/all", "{pods: {}, events: {}}"),
            config("home/bad", "{pods: {}, stages: [{}]}"),
            config("shop/own", "{pods: {selector: {matchLabels: {app: shop}}}, events: {}}"),
            config("bank/own", "pods: {containers: [other]}"),
        ];
        let wanted = share("n0", None, &pool(1, PodReader::Scrapers), &configs, &[pod(0, "shop"), pod(1, "bank")]);
        let seen: Vec<_> = wanted.iter().map(|wanted| format!("{} {}", wanted.id, wanted.config.name)).collect();
        assert_eq!(seen, ["events/* home/all", "events/shop shop/own", "pod/u0/main shop/own", "pod/u1/main home/all"]);
        assert_eq!(wanted[0].source, Source::Events { namespace: None, except: vec!["shop".into()] });
        assert_eq!(
            wanted[2].labels.to_string(),
            r#"{app="shop", container="main", namespace="shop", node="n0", pod="p0"}"#
        );
    }

    #[test]
    fn a_typo_does_not_turn_a_redaction_off() {
        let configs =
            [config("home/all", "pods: {}"), config("shop/own", "{pods: {}, stages: [{redact: {expression: '('}}]}")];
        let wanted = share("n0", None, &pool(1, PodReader::Scrapers), &configs, &[pod(0, "shop"), pod(1, "bank")]);
        assert_eq!(wanted.iter().map(|wanted| &wanted.id).collect::<Vec<_>>(), ["pod/u1/main"]);
    }

    #[test]
    fn pods_are_read_by_scrapers_or_by_their_own_node_and_never_by_both() {
        let (configs, pods) = ([config("home/all", "pods: {}")], [pod(0, "shop")]);
        for (reader, want) in
            [(PodReader::Scrapers, [1, 0, 0]), (PodReader::Nobody, [0, 0, 0]), (PodReader::NodeAgents, [0, 1, 0])]
        {
            let agents = [("n0", None), ("n0", Some(Path::new("/logs"))), ("n1", Some(Path::new("/logs")))];
            let shares = agents.map(|(name, logs)| share(name, logs, &pool(1, reader), &configs, &pods));
            assert_eq!(shares.each_ref().map(Vec::len), want, "{reader:?}");
            assert!(
                shares[1]
                    .iter()
                    .all(|wanted| wanted.source == Source::Files(Log::Container("/logs/shop_p0_u0/main".into())))
            );
        }
    }
}
