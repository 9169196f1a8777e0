//! Keeps the requests to delete in the bucket, beside the lines, so that they hold in a restored cluster.
//!
//! Each stage of a request is an object, so none overwrites a later one.

use std::collections::BTreeMap;

use logboom_model::{Code, Result};

use super::names;
use crate::Store;
use crate::deletion::{Deletion, Steps};
use crate::envelope::Envelope;

const ENVELOPE: Envelope = Envelope { magic: b"LBDELREQ", version: 1, what: "a request to delete" };

impl Store {
    /// Makes the bucket and the ledger agree.
    pub(super) async fn exchange_deletions_with_bucket(&self) -> Result<()> {
        let (remote, ledger) = (&self.archive.remote, self.ledger.get());
        let (mut shipped, mut news, mut unread) = (BTreeMap::<_, Steps>::new(), Vec::new(), Vec::new());
        let mut outcome = Ok(());
        for (name, size) in remote.list(names::DELETIONS.into()).await? {
            let Some((tenant, id, steps)) = names::parse_deletion(&name) else { continue };
            shipped.entry(id).or_default().add(steps);
            if ledger.get(&tenant, id).is_some_and(|known| known.steps.has(steps)) {
                continue;
            }
            match remote.fetch(name.clone(), size).await.and_then(|bytes| Ok(ENVELOPE.open::<Deletion>(&bytes)?)) {
                Ok(request) if request.is_spent(self.removable_before(&request.tenant)) && self.applies_retention() => {
                    outcome = outcome.and(remote.remove(name).await);
                }
                Ok(request) => news.push(request),
                Err(error) if error.code == Code::NotFound => {}
                Err(error) => {
                    outcome = Err(error.clone().context(&name));
                    unread.push((tenant, name, error));
                }
            }
        }
        self.note_deletions(news).await?;
        self.archive.with_restore(|restore| restore.took_requests(unread));
        for request in ledger.all().filter(|request| self.archive_writes() && !self.is_spent(request)) {
            if shipped.get(&request.id).is_none_or(|shipped| !shipped.has(request.steps)) {
                remote.write_small(names::deletion(request), ENVELOPE.seal(request)).await?;
            }
        }
        outcome
    }
}
