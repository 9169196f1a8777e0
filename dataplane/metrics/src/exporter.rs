//! Keeps a task running for each receiver and rule of the settings. A change disturbs only what it changes, and a
//! receiver that keeps its name keeps its outbox.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use logboom_host::Task;
use logboom_member::Member;
use logboom_model::Labels;
use logboom_model::settings::{Metrics, RemoteWrite, Rule};
use prometheus_client::registry::Registry;
use tokio::sync::Semaphore;
use tokio::time::MissedTickBehavior;

use crate::outbox::{Meters, Outbox};
use crate::receiver::Receiver;
use crate::rule::{Evaluations, Plan, Recorder};
use crate::{exposition, wire};

const SETTINGS_POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Rules that one member evaluates at once. It leaves most of `limits.maxQueries` to people.
const MAX_EVALUATIONS: usize = 4;

type Page = Arc<dyn Fn() -> String + Send + Sync>;

/// A member's part in recording rules and remote write.
pub struct Exporter {
    member: Arc<Member>,
    meters: Meters,
    evaluations: Evaluations,
    turns: Arc<Semaphore>,
    page: Page,
    outboxes: BTreeMap<String, Arc<Outbox>>,
    senders: Vec<(RemoteWrite, Task<()>)>,
    reporters: Vec<((RemoteWrite, Labels), Task<()>)>,
    recorders: Vec<(Plan, Task<()>)>,
}

impl Exporter {
    /// Follows the member's settings until its host stops. `page` gives its `/metrics`.
    pub fn start(member: Arc<Member>, registry: &mut Registry, page: impl Fn() -> String + Send + Sync + 'static) {
        let evaluations = Evaluations::default();
        registry.register("logboom_rule_evaluations", "Moments of recording rules", evaluations.clone());
        let mut exporter = Self {
            member: member.clone(),
            meters: Meters::register(registry),
            evaluations,
            turns: Arc::new(Semaphore::new(MAX_EVALUATIONS)),
            page: Arc::new(page),
            outboxes: BTreeMap::new(),
            senders: Vec::new(),
            reporters: Vec::new(),
            recorders: Vec::new(),
        };
        member.host().spawn(async move {
            loop {
                let settings = exporter.member.settings();
                exporter.apply(&settings.metrics);
                while Arc::ptr_eq(&settings, &exporter.member.settings()) {
                    tokio::time::sleep(SETTINGS_POLL_INTERVAL).await;
                }
            }
        });
    }

    fn apply(&mut self, settings: &Metrics) {
        let (member, host, receivers) = (&self.member, self.member.host(), &settings.remote_write);
        let outbox = |RemoteWrite { name, .. }: &RemoteWrite| {
            (name.clone(), self.outboxes.remove(name).unwrap_or_else(|| Arc::new(self.meters.outbox(name))))
        };
        self.outboxes = receivers.iter().map(outbox).collect();

        keep_running(&mut self.senders, receivers.iter().cloned(), |receiver| {
            let retrier = member.retrier("remote write");
            let outbox = self.outboxes[&receiver.name].clone();
            host.task(Receiver::new(host.clone(), receiver.clone()).serve(outbox, retrier))
        });

        let (topology, given) = (member.topology(), settings.labels.iter().map(|(name, value)| (&**name, &**value)));
        let usual = [("job", "logboom"), ("cluster", &*topology.cluster)];
        let own: Labels = [("instance", member.name())].into_iter().chain(given).chain(usual).collect();
        let wanted = receivers.iter().filter(|receiver| receiver.own_metrics);
        keep_running(&mut self.reporters, wanted.map(|to| (to.clone(), own.clone())), |(receiver, labels)| {
            let outbox = self.outboxes[&receiver.name].clone();
            host.task(report(member.clone(), self.page.clone(), labels.clone(), receiver.interval.0, outbox))
        });

        let plan = |rule: &Rule| {
            let names = self.outboxes.keys().filter(|name| rule.send_to.is_empty() || rule.send_to.contains(name));
            let (delay, common) = (settings.delay.0, settings.labels.clone());
            Plan { rule: rule.clone(), delay, common, receivers: names.cloned().collect() }
        };
        keep_running(&mut self.recorders, settings.rules.iter().map(plan), |plan| {
            let outboxes = plan.receivers.iter().map(|name| self.outboxes[name].clone()).collect();
            let (turns, evaluations) = (self.turns.clone(), self.evaluations.clone());
            host.task(Recorder { member: member.clone(), plan: plan.clone(), outboxes, turns, evaluations }.follow())
        });
    }
}

/// Ends the tasks that are no longer wanted, and starts those that are new.
fn keep_running<T: PartialEq>(
    running: &mut Vec<(T, Task<()>)>,
    wanted: impl Iterator<Item = T>,
    start: impl Fn(&T) -> Task<()>,
) {
    let wanted: Vec<_> = wanted.collect();
    running.retain(|(known, _)| wanted.contains(known));
    for new in wanted {
        if running.iter().all(|(known, _)| *known != new) {
            let task = start(&new);
            running.push((new, task));
        }
    }
}

/// Sends the member's own metrics. Counters are totals, so one that is lost takes nothing from the next.
async fn report(member: Arc<Member>, page: Page, labels: Labels, interval: Duration, outbox: Arc<Outbox>) {
    let mut ticks = tokio::time::interval(interval);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        let (page, labels, now) = (page.clone(), labels.clone(), member.host().now());
        let pack = move || {
            let (values, families) = exposition::read(&page(), &labels);
            wire::pack(now, &values, families)
        };
        outbox.put(&member.host().compute(pack).await);
    }
}
