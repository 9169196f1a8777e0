//! `/admin/v1/`.

use std::time::Duration;

use bytes::Bytes;
use http::Method;
use logboom_model::Result;
use logboom_model::status::ClusterStatus;

use crate::Client;
use crate::connection::{Call, json};

/// A node gives its status within a few seconds, whoever else is away.
const STATUS_PATIENCE: Duration = Duration::from_secs(15);

/// What an administrator can ask of a member.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Hand all that is logged to the stores.
    Flush,
    /// Take nothing new.
    ReadOnly,
    /// Take nothing new, and give all data to others.
    Drain,
    /// Undo `ReadOnly` or `Drain`.
    Activate,
    /// Flush, then exit.
    Shutdown,
}

impl Client {
    /// The cluster as one of its members sees it.
    pub async fn status(&self) -> Result<ClusterStatus> {
        self.json(&status_call()).await
    }

    /// The name of the member at the first address.
    pub async fn first_member(&self) -> Result<String> {
        let call = status_call();
        json(self.send_to_first(&call).await?, &call).await.map(|status: ClusterStatus| status.answered_by)
    }

    /// Asks the member `node` to act. Without one, a flush covers the cluster, and any other action is for the member
    /// at the first address; it never moves on to another.
    pub async fn admin(&self, action: Action, node: Option<&str>) -> Result<()> {
        let path = match action {
            Action::Flush => "/admin/v1/flush",
            Action::ReadOnly => "/admin/v1/read-only",
            Action::Drain => "/admin/v1/drain",
            Action::Activate => "/admin/v1/activate",
            Action::Shutdown => "/admin/v1/shutdown",
        };
        let call = Call::new(Method::POST, path).with("node", node);
        match node.is_some() || action == Action::Flush {
            true => self.send(&call).await.map(drop),
            false => self.send_to_first(&call).await.map(drop),
        }
    }

    /// Gives the cluster one record of a dead ingester's log. Giving it twice stores it once.
    pub async fn import(&self, record: Bytes) -> Result<()> {
        let mut call = Call::new(Method::POST, "/admin/v1/import");
        call.body = record;
        self.send_until_done(&call, &mut self.retrier("import")).await.map(drop)
    }
}

fn status_call() -> Call {
    let mut call = Call::new(Method::GET, "/admin/v1/status");
    call.patience = STATUS_PATIENCE;
    call
}
