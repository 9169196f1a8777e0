//! Asks both tiers what they hold of a tenant.

use std::sync::Arc;
use std::time::Duration;

use logboom_cluster::proto::{GatherRequest, Gathered};
use logboom_cluster::{Cluster, Peer, rpc};
use logboom_model::codec::Wire;
use logboom_model::topology::Role;
use logboom_model::{Coverage, Error, Result, TenantId, TimeRange, Timestamp};
use logboom_store::deletion::Ledger;

use crate::plan::Holding;

/// Once enough have answered, the others get this long. They add nothing to the answer, but share its work.
const GRACE: Duration = Duration::from_millis(5);

/// What the cluster holds of a tenant.
#[derive(Debug, Default)]
pub(crate) struct Inventory {
    pub ingesters: Vec<Holding>,
    pub stores: Vec<Holding>,
    /// Lines before this are past retention.
    pub horizon: Timestamp,
    /// The requests to delete that reach into the range.
    pub deletions: Ledger,
    /// The members that were needed for a whole answer, if `partial` let it go on without them.
    pub missing: Vec<String>,
}

impl Inventory {
    /// Every batch that any member has.
    pub fn coverage(&self) -> Coverage {
        self.ingesters.iter().chain(&self.stores).map(|holding| &holding.coverage).collect()
    }
}

/// Lists every batch that was acknowledged before the call, has lines in `range`, and arrived since `arrived_since`.
pub(crate) async fn gather(
    cluster: &Cluster,
    tenant: &TenantId,
    range: TimeRange,
    arrived_since: Timestamp,
    partial: bool,
) -> Result<Inventory> {
    let request = GatherRequest {
        tenant: tenant.to_wire().into(),
        range: range.to_wire().into(),
        arrived_since: arrived_since.0,
    };
    let ask = |peer: Arc<Peer>| {
        let request = request.clone();
        async move {
            let mut gathered = peer.call(rpc::BRIEF, |link| async move { link.reader().gather(request).await }).await?;
            Ok((gathered.standing.take(), gathered))
        }
    };
    let mut inventory = Inventory { horizon: cluster.horizon_of(tenant), ..Inventory::default() };
    for (role, holdings) in [(Role::Ingester, &mut inventory.ingesters), (Role::Store, &mut inventory.stores)] {
        let began = tokio::time::Instant::now();
        let canvass = cluster.canvass(role, GRACE, ask).await;
        if !partial {
            canvass.require_whole()?;
            // Stores count on this when they move a segment. It can only be exceeded by a process that was frozen.
            if began.elapsed() > rpc::BRIEF {
                return Err(Error::unavailable(format!("the {role}s took too long to answer")));
            }
        } else if let Err(error) = canvass.require_whole() {
            inventory
                .missing
                .extend(Some(canvass.missing()).filter(|names| !names.is_empty()).unwrap_or(vec![error.message]));
        }
        if let Some(problem) = unread_bucket(&canvass.answers) {
            if !partial {
                return Err(Error::unavailable(problem));
            }
            inventory.missing.push(problem);
        }
        for (peer, gathered) in canvass.answers {
            if let Some(deletions) = &gathered.deletions {
                inventory.deletions.merge(Vec::from_wire(deletions)?);
            }
            inventory.horizon = inventory.horizon.max(Timestamp(gathered.horizon));
            for stock in gathered.stock {
                let passed_over = gathered.bucket_absence.clone().filter(|_| partial && stock.remote);
                holdings.push(Holding { passed_over, ..Holding::new(&peer.name, stock)? });
            }
        }
    }
    Ok(inventory)
}

/// Why the answers may lack what an earlier cluster left in the bucket. One store that has read it is enough: each stub
/// is still on that store, or has its copies.
fn unread_bucket(answers: &[(Arc<Peer>, Gathered)]) -> Option<String> {
    let says = |restored| answers.iter().map(|(_, gathered)| gathered).find(|it| it.restored == Some(restored));
    let restoring = says(false).filter(|_| says(true).is_none())?;
    let reason = restoring.bucket_absence.as_deref().unwrap_or("`logboom status` shows how that goes");
    Some(format!("this cluster is new, and has yet to read what its bucket holds: {reason}"))
}
