//! Who collects next: the scrapers that targets are spread over, and whether they or the node agents read pods.
//!
//! Agents work out their own targets from the pool, so its size does not depend on how many configs there are.

use std::collections::BTreeSet;

use logboom_model::agent::{PodReader, Pool, Report};

use super::{Chain, Event};
use crate::manifests::Cluster;
use crate::manifests::names::{Child, Part};
use crate::observed::{Agent, Observed, ScrapeConfig, Stage};

/// The agents after this pass.
#[derive(Debug)]
pub(super) struct Collection {
    pub pool: Pool,
    /// The replicas of the scrapers' StatefulSet.
    pub scrapers: u32,
    /// Whether the DaemonSet is to exist.
    pub node_agents: bool,
    /// The scraper's pod to replace now.
    pub replace: Option<String>,
    /// The agents that have yet to follow the pool or a config, and know of nothing that keeps them from it.
    pub behind: Vec<String>,
    /// Why some target may be without a reader.
    pub gaps: Vec<String>,
    /// Those, and all else that is not yet as the spec asks.
    pub waits: Vec<String>,
}

/// Whether a cluster serves a config that names it.
pub(super) fn admits(cluster: &Cluster, config: &ScrapeConfig) -> bool {
    config.namespace == cluster.namespace || cluster.spec.scraper.admits(&config.namespace)
}

impl Collection {
    pub fn next(cluster: &Cluster, observed: &Observed) -> Self {
        let pool = pool(cluster, observed);
        let (mut behind, mut gaps) = (Vec::new(), Vec::new());
        for (name, report) in observed.agents.iter().filter_map(|(name, agent)| Some((name, agent.answer()?))) {
            if let Some(problem) = &report.problem {
                gaps.push(format!("{name} cannot tell what to collect: {problem}"));
            } else if is_behind(cluster, observed, &pool, report) {
                gaps.push(format!("{name} has yet to reshard"));
                behind.push(name.clone());
            }
        }
        gaps.extend(
            (pool.pods == PodReader::Nobody).then(|| "pods are passing between scrapers and node agents".to_owned()),
        );

        let mut waits = absent_scrapers(cluster, observed);
        for (name, agent) in &observed.agents {
            let silence = agent.report.as_ref().and_then(|report| report.as_ref().err());
            gaps.extend(silence.map(|why| format!("{name} does not answer the operator: {why}")));
            // Other scrapers take over from one that is away; nobody does from a node agent.
            let is_sole_reader = agent.ordinal.is_none() && pool.pods == PodReader::NodeAgents;
            let list = if is_sole_reader { &mut gaps } else { &mut waits };
            list.extend(agent.pod.stage.complaint().map(|complaint| format!("{name} {complaint}")));
        }
        if cluster.spec.node_agent.enabled && node_agents(observed).next().is_none() {
            let set = Child::Agents(Part::NodeAgents).name(&cluster.name);
            let advice = "its namespace must allow the privileged Pod Security level";
            let list = if pool.pods == PodReader::NodeAgents { &mut gaps } else { &mut waits };
            list.push(format!("no node agent runs; see `kubectl describe daemonset {set}` ({advice})"));
        }
        let outdated = outdated_scrapers(observed);
        waits.extend(outdated.iter().map(|(name, _)| format!("{name} is yet to be replaced")));
        let scrapers = replicas(cluster, observed, &pool);
        waits.extend((scrapers > cluster.spec.scraper.replicas).then(|| "a scraper is handing over".to_owned()));
        waits.extend(gaps.iter().cloned());

        let all_ready =
            absent_scrapers(cluster, observed).is_empty() && scrapers_of(observed).all(|(_, _, it)| it.is_ready());
        let can_go = |agent: &Agent| agent.pod.stage != Stage::Terminating && (all_ready || !agent.is_ready());
        let replace = outdated.into_iter().rev().find(|(_, agent)| can_go(agent)).map(|(name, _)| name.clone());
        let node_agents = cluster.spec.node_agent.enabled
            || pool.pods != PodReader::Scrapers && node_agents(observed).next().is_some();
        Self { pool, scrapers, node_agents, replace, behind, gaps, waits }
    }

    /// How this differs from the published pool.
    pub fn event(&self, observed: &Observed) -> Option<Event> {
        let Pool { members, pods, .. } = &self.pool;
        let before = observed.pool.as_ref()?;
        let note = format!("Scrapers in the pool: {}; pods' logs are read by: {pods:?}", members.len());
        ((&before.members, &before.pods) != (members, pods)).then_some(Event {
            chain: Chain::Agents,
            reason: "Resharding",
            note,
        })
    }
}

fn scrapers_of(observed: &Observed) -> impl Iterator<Item = (&String, u32, &Agent)> {
    observed.agents.iter().filter_map(|(name, agent)| Some((name, agent.ordinal?, agent)))
}

fn node_agents(observed: &Observed) -> impl Iterator<Item = &Agent> {
    observed.agents.values().filter(|agent| agent.ordinal.is_none())
}

fn pool(cluster: &Cluster, observed: &Observed) -> Pool {
    // Readiness decides, and not who answers: an operator that is cut off from the pods must not stop collection.
    let members = scrapers_of(observed)
        .filter(|(_, ordinal, agent)| *ordinal < cluster.spec.scraper.replicas && agent.is_ready());
    let admitted = observed.configs.iter().filter(|config| admits(cluster, config));
    let namespaces: BTreeSet<String> = admitted.map(|config| config.namespace.clone()).collect();
    let published = observed.pool.as_ref().map_or(0, |pool| pool.generation);
    let mut pool = Pool {
        generation: published,
        members: members.map(|(name, ..)| name.clone()).collect(),
        namespaces: namespaces.into_iter().collect(),
        pods: pod_reader(cluster, observed),
    };
    // Agents ignore a pool that is older than the one they follow, as one is after its ConfigMap was deleted.
    let followed = observed.agents.values().filter_map(|agent| Some(agent.answer()?.generation)).max().unwrap_or(0);
    if observed.pool.as_ref() != Some(&pool) || followed > published {
        pool.generation = published.max(followed).saturating_add(1);
    }
    pool
}

fn pod_reader(cluster: &Cluster, observed: &Observed) -> PodReader {
    let published = observed.pool.as_ref().map(|pool| pool.pods);
    // Scrapers carry on until there is a node agent to take over.
    let can_take_over = published == Some(PodReader::NodeAgents) || node_agents(observed).any(Agent::is_ready);
    let wanted =
        if cluster.spec.node_agent.enabled && can_take_over { PodReader::NodeAgents } else { PodReader::Scrapers };
    let outgoing =
        || observed.agents.values().filter(|agent| agent.ordinal.is_some() == (wanted == PodReader::NodeAgents));
    // One that is silent could not say that it has stopped, so the change neither begins nor ends without it.
    let all_answer = outgoing().all(|agent| !matches!(agent.report, Some(Err(_))));
    // One that has never read a pool reads nothing.
    let have_stopped =
        |since| outgoing().filter_map(Agent::answer).all(|it| it.generation == 0 || it.generation >= since);
    match &observed.pool {
        Some(pool) if pool.pods == wanted || !all_answer => pool.pods,
        Some(pool) if pool.pods == PodReader::Nobody && have_stopped(pool.generation) => wanted,
        None if node_agents(observed).next().is_none() => wanted,
        _ => PodReader::Nobody,
    }
}

/// A scraper that is to go keeps its pod until it follows a pool that it is not in.
fn replicas(cluster: &Cluster, observed: &Observed, pool: &Pool) -> u32 {
    let published = observed.pool.as_ref();
    let holds_targets = |name: &String, agent: &Agent| {
        let is_listed = published.is_some_and(|published| published.members.contains(name));
        agent.is_ready() && (is_listed || agent.answer().is_some_and(|report| report.generation < pool.generation))
    };
    let holding =
        scrapers_of(observed).filter(|(name, _, agent)| holds_targets(name, agent)).map(|(_, ordinal, _)| ordinal + 1);
    let running = observed.scrapers.as_ref().map_or(0, |set| set.replicas);
    holding.max().unwrap_or(0).min(running).max(cluster.spec.scraper.replicas)
}

fn is_behind(cluster: &Cluster, observed: &Observed, pool: &Pool, report: &Report) -> bool {
    let lacks =
        |config: &ScrapeConfig| report.configs.get(&config.key()).is_none_or(|it| it.generation < config.generation);
    report.generation != pool.generation
        || observed.configs.iter().any(|config| admits(cluster, config) && lacks(config))
}

fn absent_scrapers(cluster: &Cluster, observed: &Observed) -> Vec<String> {
    let set = Child::Agents(Part::Scrapers).name(&cluster.name);
    let names = (0..cluster.spec.scraper.replicas).map(|ordinal| format!("{set}-{ordinal}"));
    names.filter(|name| !observed.agents.contains_key(name)).map(|name| format!("{name} has no pod yet")).collect()
}

fn outdated_scrapers(observed: &Observed) -> Vec<(&String, &Agent)> {
    let Some(revision) = observed.scrapers.as_ref().and_then(|set| set.revision.as_ref()) else { return Vec::new() };
    let outdated = scrapers_of(observed).filter(|(_, _, agent)| agent.pod.revision.as_ref() != Some(revision));
    outdated.map(|(name, _, agent)| (name, agent)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::fixture::{Edit, cluster, crashing, settled};

    const NODES: &str = "nodeAgent: {enabled: true}";

    fn publish(observed: &mut Observed, generation: u64, members: usize, pods: PodReader) {
        let pool = observed.pool.as_mut().unwrap();
        pool.members.truncate(members);
        (pool.generation, pool.pods) = (generation, pods);
    }

    /// The pool's generation, its members, who reads pods, the scrapers' replicas, and whether there is a DaemonSet.
    #[test]
    fn the_pool_changes_one_safe_step_at_a_time() {
        let handed_over: Edit = |it| publish(it, 2, 1, PodReader::Scrapers);
        let stopping: Edit = |it| publish(it, 2, 2, PodReader::Nobody);
        let on_nodes: Edit = |it| publish(it, 1, 2, PodReader::NodeAgents);
        let silent: Edit = |it| it.agent("scraper-1").report = Some(Err("no".into()));
        let (caught_up, node_agent): (Edit, Edit) = (|it| it.follow(2), |it| it.add_node_agent());
        let cases: [(&str, &str, &[Edit], &str); 18] = [
            ("a scraper is silent", NODES, &[node_agent, silent], "1 2 Scrapers 2 true"),
            (
                "one falls silent while they stop",
                NODES,
                &[node_agent, stopping, caught_up, silent],
                "2 2 Nobody 2 true",
            ),
            ("a node agent cannot read the pool", NODES, &[stopping, caught_up, node_agent], "3 2 NodeAgents 2 true"),
            ("settled", "{}", &[], "1 2 Scrapers 2 false"),
            ("growing", "scraper: {replicas: 4}", &[], "1 2 Scrapers 4 false"),
            ("a scraper fails", "{}", &[|it| it.agent("scraper-1").pod.stage = crashing()], "2 1 Scrapers 2 false"),
            ("the operator is cut off", "{}", &[silent], "1 2 Scrapers 2 false"),
            ("just lowered", "scraper: {replicas: 1}", &[], "2 1 Scrapers 2 false"),
            ("still handing over", "scraper: {replicas: 1}", &[handed_over], "2 1 Scrapers 2 false"),
            ("handed over", "scraper: {replicas: 1}", &[handed_over, caught_up], "2 1 Scrapers 1 false"),
            ("the ConfigMap was deleted", "{}", &[|it| it.follow(7), |it| it.pool = None], "8 2 Scrapers 2 false"),
            ("an agent is ahead", "{}", &[|it| it.follow(7)], "8 2 Scrapers 2 false"),
            ("no node agent runs yet", NODES, &[], "1 2 Scrapers 2 true"),
            ("one does", NODES, &[node_agent], "2 2 Nobody 2 true"),
            ("scrapers are stopping", NODES, &[node_agent, stopping], "2 2 Nobody 2 true"),
            ("they have stopped", NODES, &[node_agent, stopping, caught_up], "3 2 NodeAgents 2 true"),
            ("turned off", "{}", &[node_agent, on_nodes], "2 2 Nobody 2 true"),
            ("node agents have stopped", "{}", &[node_agent, stopping, caught_up], "3 2 Scrapers 2 false"),
        ];
        for (case, spec, edits, want) in cases {
            let mut observed = settled(&cluster("{}"));
            edits.iter().for_each(|edit| edit(&mut observed));
            let Collection { pool, scrapers, node_agents, .. } = Collection::next(&cluster(spec), &observed);
            let got = format!("{} {} {:?} {scrapers} {node_agents}", pool.generation, pool.members.len(), pool.pods);
            assert_eq!(got, want, "{case}");
        }
    }

    #[test]
    fn scrapers_are_replaced_one_at_a_time_and_a_broken_one_at_once() {
        let cases: [(&[&str], _, _); 4] = [
            (&[], None::<&str>, None),
            (&["scraper-0", "scraper-1"], None, Some("demo-scraper-1")),
            (&["scraper-0"], Some("scraper-1"), None),
            (&["scraper-0", "scraper-1"], Some("scraper-0"), Some("demo-scraper-0")),
        ];
        for (outdated, broken, want) in cases {
            let mut observed = settled(&cluster("{}"));
            outdated.iter().for_each(|name| observed.agent(name).pod.revision = Some("old".into()));
            broken.iter().for_each(|name| observed.agent(name).pod.stage = crashing());
            assert_eq!(Collection::next(&cluster("{}"), &observed).replace.as_deref(), want, "{outdated:?} {broken:?}");
        }
    }
}
