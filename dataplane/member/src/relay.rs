//! Passing a client's request to another member of the topology, over the link that members trust each other on.
//!
//! Requests and answers travel whole. A streamed answer with a slow reader would fill the link that heartbeats share.

use std::pin::Pin;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use logboom_cluster::proto::Parcel;
use logboom_cluster::proto::relay_client::RelayClient;
use logboom_cluster::proto::relay_server::{self, RelayServer};
use logboom_cluster::rpc::{MAX_MESSAGE_BYTES, Reply, reply};
use logboom_model::{Code, Error, Result};
use tonic::Request;
use tonic::service::Routes;

use crate::Member;

/// What answers the requests that are relayed to a process.
pub trait Front: Send + Sync {
    /// Answers `request` as `member`. A process of `logboom serve` has two.
    fn answer<'a>(
        &'a self,
        member: &'a str,
        request: Parcel,
    ) -> Pin<Box<dyn Future<Output = Result<Parcel>> + Send + 'a>>;
}

/// Where the members of a process find its [`Front`], once it has one.
pub(crate) type FrontSlot = Arc<OnceLock<Weak<dyn Front>>>;

impl Member {
    /// Has `front` answer relayed requests, for as long as it lives. Only the first call has an effect.
    pub fn answer_relayed(&self, front: &Arc<dyn Front>) {
        self.fronts().for_each(|slot| _ = slot.set(Arc::downgrade(front)));
    }

    /// Has the member `to` answer `request`. One that is known to be down fails at once.
    pub async fn relay(&self, to: &str, request: Parcel, deadline: Duration) -> Result<Parcel> {
        let unknown = || Error::new(Code::NotFound, format!("the topology has no member {to:.253}"));
        let ask = |link| async move {
            RelayClient::new(link).max_decoding_message_size(MAX_MESSAGE_BYTES).ask(request).await
        };
        self.cluster().peer(to).ok_or_else(unknown)?.call(deadline, ask).await.map_err(|error| error.context(to))
    }
}

pub(crate) fn add_services(routes: Routes, member: &str, front: &FrontSlot) -> Routes {
    routes.add_service(RelayServer::new(Service { member: member.into(), front: front.clone() }))
}

struct Service {
    member: String,
    front: FrontSlot,
}

#[tonic::async_trait]
impl relay_server::Relay for Service {
    async fn ask(&self, request: Request<Parcel>) -> Reply<Parcel> {
        let front = self.front.get().and_then(Weak::upgrade).ok_or_else(|| Error::unavailable("it serves no clients"));
        reply(async { front?.answer(&self.member, request.into_inner()).await }).await
    }
}
