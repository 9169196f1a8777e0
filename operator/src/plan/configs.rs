//! What each `LogScrapeConfig` is told, from what the agents report of it.

use std::collections::BTreeMap;

use logboom_model::agent::{ConfigReport, PodReader};

use super::pool::{Collection, admits};
use super::verdict::{Verdict, printable};
use crate::api::{ConditionType, LogScrapeConfigStatus, Reason, Truth};
use crate::manifests::Cluster;
use crate::observed::{Observed, ScrapeConfig};

/// A config's status without its generation and times.
#[derive(Debug, Clone)]
pub struct Standing {
    pub(super) accepted: Verdict,
    pub(super) ready: Verdict,
    members: BTreeMap<String, u32>,
    last_error: Option<String>,
}

impl Standing {
    pub fn refused(reason: Reason, message: &str) -> Self {
        let why = Verdict::new(Truth::False, reason, message);
        Self { accepted: why.clone(), ready: why, members: BTreeMap::new(), last_error: None }
    }

    /// The status that follows the config's own. `now` is used only for a condition whose answer has changed.
    pub fn status(self, config: &ScrapeConfig, now: &str) -> LogScrapeConfigStatus {
        let (generation, previous) = (Some(config.generation), &config.status.conditions);
        let conditions = [(ConditionType::Accepted, self.accepted), (ConditionType::Ready, self.ready)];
        LogScrapeConfigStatus {
            observed_generation: generation,
            targets: Some(self.members.values().fold(0, |sum, count| count.saturating_add(sum))),
            members: self.members,
            last_error: self.last_error,
            conditions: conditions.map(|(r#type, it)| it.condition(r#type, generation, previous, now)).into(),
        }
    }
}

pub(super) fn standings(cluster: &Cluster, observed: &Observed, collection: &Collection) -> Vec<Standing> {
    observed.configs.iter().map(|config| standing(cluster, observed, collection, config)).collect()
}

fn standing(cluster: &Cluster, observed: &Observed, collection: &Collection, config: &ScrapeConfig) -> Standing {
    if !admits(cluster, config) {
        let (namespace, name) = (&cluster.namespace, &cluster.name);
        let message = format!("add {} to scraper.configNamespaces of LogCluster {namespace}/{name}", config.namespace);
        return Standing::refused(Reason::NamespaceNotAllowed, &message);
    }
    let key = config.key();
    let reports =
        observed.agents.values().filter_map(|agent| Some((&agent.member, agent.answer()?.configs.get(&key)?)));
    let reports: Vec<(&String, &ConfigReport)> = reports.filter(|(_, it)| it.generation == config.generation).collect();
    if let Some(why) = reports.iter().find_map(|(_, report)| report.invalid.as_ref()) {
        return Standing::refused(Reason::InvalidSpec, why);
    }

    let last_error = reports.iter().find_map(|(_, report)| report.last_error.as_deref()).map(printable);
    let needs_scrapers = config.has_events || collection.pool.pods == PodReader::Scrapers;
    let ready = if needs_scrapers && collection.pool.members.is_empty() {
        Verdict::new(Truth::False, Reason::NoAgents, "no scraper is ready; see scraper.replicas and the scrapers' pods")
    } else if !collection.gaps.is_empty() {
        // The same words throughout, or each step of a rollout would write every config's status.
        Verdict::new(Truth::False, Reason::Resharding, "see the LogCluster's condition ScrapeConfigsSharded")
    } else if let Some(error) = &last_error {
        Verdict::new(Truth::False, Reason::TargetsFailing, error)
    } else {
        Verdict::new(Truth::True, Reason::Collecting, "every target has a reader")
    };
    let accepted = match reports.is_empty() {
        true => Verdict::new(Truth::Unknown, Reason::Resharding, "no agent has read it yet"),
        false => Verdict::new(Truth::True, Reason::Accepted, "agents use it"),
    };
    let owners = reports.iter().filter(|(_, report)| report.targets > 0);
    let members = owners.map(|(member, report)| (member.to_string(), report.targets)).collect();
    Standing { accepted, ready, members, last_error }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::fixture::{cluster, settled};
    use crate::plan::plan;

    #[test]
    fn each_config_is_judged_by_itself() {
        let cluster = cluster("scraper: {configNamespaces: [shop]}");
        let mut observed = settled(&cluster);
        let report = ConfigReport { generation: 2, targets: 3, ..ConfigReport::default() };
        for (key, report) in [
            ("logs/good", report.clone()),
            ("shop/bad", ConfigReport { invalid: Some("no such stage".into()), ..report.clone() }),
            ("shop/failing", ConfigReport { last_error: Some("refused".into()), ..report.clone() }),
            ("bank/uninvited", report),
        ] {
            let (namespace, name) = key.split_once('/').map(|(a, b)| (a.into(), b.into())).unwrap();
            observed.configs.push(ScrapeConfig { namespace, name, generation: 2, ..ScrapeConfig::default() });
            for agent in observed.agents.values_mut() {
                agent.report.as_mut().unwrap().as_mut().unwrap().configs.insert(key.into(), report.clone());
            }
        }
        observed.pool.as_mut().unwrap().namespaces = vec!["logs".into(), "shop".into()];
        let judged = |observed: &Observed| {
            let plan = plan(&cluster, observed).unwrap();
            let statuses = plan.configs.into_iter().zip(&observed.configs).map(|(it, config)| it.status(config, ""));
            (
                statuses.map(|it| (it.conditions[1].reason, it.targets.unwrap())).collect::<Vec<_>>(),
                !plan.reshard.is_empty(),
            )
        };
        let want = [
            (Reason::Collecting, 6),
            (Reason::InvalidSpec, 0),
            (Reason::TargetsFailing, 6),
            (Reason::NamespaceNotAllowed, 0),
        ];
        assert_eq!(judged(&observed), (want.into(), false));

        observed.configs[1].generation = 3;
        let (statuses, reshard) = judged(&observed);
        assert_eq!((statuses[1], reshard), ((Reason::Resharding, 0), true));
    }
}
