//! A store's gRPC service.

use std::sync::Arc;

use futures::{StreamExt, stream};
use logboom_cluster::proto::store_server::{self, StoreServer};
use logboom_cluster::proto::{Chunk, Empty, FetchRequest, Holding, HoldingsRequest};
use logboom_cluster::rpc::{self, Replies, Reply, replies, reply};
use logboom_host::read_range;
use logboom_model::codec::Wire;
use logboom_model::{Code, Error};
use logboom_segment::{Partition, SegmentId};
use tonic::service::Routes;
use tonic::{Request, Streaming};

use crate::Store;
use crate::install::Draft;

/// Adds the service that only a store has.
pub fn add_services(routes: Routes, store: &Arc<Store>) -> Routes {
    routes.add_service(StoreServer::new(Service(store.clone())))
}

struct Service(Arc<Store>);

#[tonic::async_trait]
impl store_server::Store for Service {
    type FetchStream = Replies<Chunk>;
    type HoldingsStream = Replies<Holding>;

    async fn put(&self, request: Request<Streaming<Chunk>>) -> Reply<Empty> {
        let mut chunks = request.into_inner();
        reply(async {
            if let Some(refusal) = self.0.cluster.refusal() {
                return Err(Error::unavailable(refusal));
            }
            let mut draft = Draft::new(&self.0).await?;
            loop {
                let chunk = tokio::time::timeout(rpc::BULK, chunks.message()).await;
                match chunk.map_err(|_| Error::unavailable("the sender stalled"))?.map_err(rpc::from_status)? {
                    Some(chunk) => draft = draft.append(chunk.bytes).await?,
                    None => return draft.install().await.map(|()| Empty {}),
                }
            }
        })
        .await
    }

    async fn fetch(&self, request: Request<FetchRequest>) -> Reply<Self::FetchStream> {
        let (request, host) = (request.into_inner(), self.0.host().clone());
        reply(async {
            let (partition, id) = (Partition::from_wire(&request.partition)?, SegmentId::from_wire(&request.id)?);
            let found = self
                .0
                .catalog
                .lock()
                .shelf(&partition)
                .and_then(|shelf| shelf.intact().find(|held| held.summary().id == id).cloned());
            let segment = found.ok_or_else(|| Error::new(Code::NotFound, "the segment is no longer here"))?;
            // Checked here too, or this store would go on offering a file that no other accepts.
            let checked = segment.clone();
            host.io(move || checked.verify()).await?;
            let size = segment.summary().size;
            let read = move |at: u64| {
                let (host, file) = (host.clone(), segment.file().clone());
                let read = move || read_range(&*file, at..size.min(at + rpc::CHUNK_BYTES as u64));
                async move { Ok(Chunk { bytes: host.io(read).await?.into() }) }
            };
            Ok(replies(stream::iter((0..size).step_by(rpc::CHUNK_BYTES)).then(read)))
        })
        .await
    }

    async fn holdings(&self, request: Request<HoldingsRequest>) -> Reply<Self::HoldingsStream> {
        // A hand-over may be counting on a copy that the caller has since lost. Its other copies must be listed.
        if request.into_inner().barrier {
            drop(self.0.publishing.lock().await);
        }
        let holdings = self
            .0
            .holdings()
            .into_values()
            .map(|(segments, leaving)| Ok(Holding { segments: segments.to_wire().into(), leaving }));
        reply(async { Ok(replies(stream::iter(holdings))) }).await
    }
}
