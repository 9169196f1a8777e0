//! The step of a push that keeps only the elected replicas' entries.

use logboom_ingester::{Admitted, Reason, Sender};
use logboom_model::Result;

use super::Intake;
use crate::proto::{Replica, Ruling};

impl Intake {
    /// Takes out the entries of replicas that are not elected.
    pub(super) async fn drop_standbys(&self, admitted: &mut Admitted) -> Result<()> {
        let senders = std::mem::take(&mut admitted.senders);
        if senders.is_empty() {
            return Ok(());
        }
        let (known, question) = {
            let (mut account, now) = (self.account.lock(), self.now());
            let hear = |sender: &Sender| account.terms.hear(&sender.cluster, &sender.replica, now);
            let known: Vec<_> = senders.iter().map(hear).collect();
            if known.contains(&Some(true)) {
                self.tenancy.report_soon(&self.tenant, &mut account);
            }
            let since = now - self.limits().ha_failover_timeout.0;
            let ask = |Sender { cluster, replica, .. }: &Sender| Replica {
                cluster: cluster.clone(),
                name: replica.clone(),
                incumbent: account.terms.incumbent(cluster, since),
            };
            let unknown = senders.iter().zip(&known).filter(|(_, known)| known.is_none());
            let unknown: Vec<_> = unknown.map(|(sender, _)| ask(sender)).collect();
            let question = (!unknown.is_empty()).then(|| {
                let mut report = account.report(&self.tenant);
                report.replicas.extend(unknown);
                report
            });
            (known, question)
        };
        let mut ruling = Ruling::default();
        if let Some(report) = question {
            ruling = self.tenancy.consult(&self.tenant, &self.account, report).await?;
        }
        let mut out = Vec::new();
        for (sender, known) in senders.into_iter().zip(known) {
            let reason = match known.or_else(|| Some(ruling.terms.get(&sender.cluster)?.replica == sender.replica)) {
                Some(true) => continue,
                Some(false) => Reason::Standby,
                None => {
                    let (limit, setting) = (self.policy.limits.max_ha_clusters, self.policy.setting("maxHaClusters"));
                    admitted.discards.explain(Reason::TooManyHaClusters, || {
                        format!("past the {limit} active HA clusters ({setting}; the first is {:.200})", sender.cluster)
                    });
                    Reason::TooManyHaClusters
                }
            };
            out.extend(sender.spans.into_iter().map(|(rows, bytes)| (rows, reason, bytes)));
        }
        self.take_out(out, admitted).await
    }
}
