//! What makes the bucket a backup: a cluster that starts empty reads it before it calls an answer whole, and requests
//! to delete are kept in it beside the lines.
//!
//! A store that starts with an empty folder is *restoring* until it has taken every stub of the bucket, whoever's
//! they are; repair then gives away the others' share. Once a majority of stores has done that, each stub has its
//! copies, and a store that joins later need not do it again.

use std::collections::BTreeMap;

use logboom_cluster::Cluster;
use logboom_cluster::proto::Phase as Reported;
use logboom_model::codec::DecodeError;
use logboom_model::status::Phase;
use logboom_model::{Code, Result, Timestamp};

use super::names;
use crate::Store;
use crate::deletion::{Deletion, Steps};
use crate::envelope::Envelope;

/// Is there while the store is restoring, and holds when the store first started.
const FILE: &str = "restoring";

const MARKER: Envelope = Envelope { magic: b"LBRESTOR", version: 1, what: "the file `restoring`" };
const REQUEST: Envelope = Envelope { magic: b"LBDELREQ", version: 1, what: "a request to delete" };

/// When this store first started, if it is restoring.
pub(super) async fn begin(cluster: &Cluster) -> Result<Option<Timestamp>> {
    let is_new = cluster.phase() == Phase::Starting && cluster.settings().object_storage.url.is_some();
    let (disk, now) = (cluster.disk().clone(), cluster.host().now());
    let load = move || match disk.read(FILE)?.map(|bytes| MARKER.open(&bytes)) {
        Some(Err(DecodeError::Malformed(_))) => Ok(Some(now)),
        None if is_new => Ok(disk.replace(FILE, &MARKER.seal(&now)).map(|()| Some(now))?),
        known => Ok(known.transpose()?),
    };
    cluster.host().io(load).await
}

impl Store {
    /// Whether so many other stores have read the bucket that this one need not.
    pub(super) fn others_have_restored(&self) -> bool {
        let pulses = self.cluster.fellows().into_iter().filter_map(|peer| peer.pulse());
        let restored = pulses
            .filter(|pulse| pulse.phase() == Reported::Whole && pulse.bucket.as_ref().is_some_and(|it| !it.restoring));
        restored.count() >= self.cluster.factor().majority()
    }

    pub(super) async fn end_restoring(&self) -> Result<()> {
        let disk = self.cluster.disk().clone();
        let remove = move || match disk.remove(FILE) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(error),
            _ => disk.sync_folder(),
        };
        self.host().io(remove).await?;
        self.archive.state.lock().restoring_since = None;
        self.cluster.announce();
        Ok(())
    }

    /// Makes the bucket and the ledger agree. Each stage of a request is an object, so none overwrites a later one.
    pub(super) async fn exchange_deletions_with_bucket(&self) -> Result<()> {
        let (remote, ledger) = (&self.archive.remote, self.ledger.get());
        let known: BTreeMap<_, _> = ledger.all().map(|request| (request.id, request.steps)).collect();
        let (mut shipped, mut news, mut outcome) = (BTreeMap::<_, Steps>::new(), Vec::new(), Ok(()));
        for (name, size) in remote.list(names::DELETIONS.into()).await? {
            let Some((id, steps)) = names::parse_deletion(&name) else { continue };
            shipped.entry(id).or_default().add(steps);
            if known.get(&id).is_some_and(|known| known.has(steps)) {
                continue;
            }
            match remote.fetch(name.clone(), size).await.and_then(|bytes| Ok(REQUEST.open::<Deletion>(&bytes)?)) {
                Ok(request) if request.is_spent(self.removable_before(&request.tenant)) && self.applies_retention() => {
                    outcome = outcome.and(remote.remove(name).await);
                }
                Ok(request) => news.push(request),
                Err(error) if error.code == Code::NotFound => {}
                Err(error) => outcome = Err(error.context(name)),
            }
        }
        self.note_deletions(news).await?;
        for request in ledger.all().filter(|request| self.archive_writes() && !self.is_spent(request)) {
            if shipped.get(&request.id).is_none_or(|shipped| !shipped.has(request.steps)) {
                remote.write_small(names::deletion(request), REQUEST.seal(request)).await?;
            }
        }
        outcome
    }
}
