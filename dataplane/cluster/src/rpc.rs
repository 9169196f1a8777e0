//! What every call between members has in common: sizes, deadlines, and errors as gRPC statuses.

use std::time::Duration;

use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use logboom_model::settings::MAX_BODY_SIZE;
use logboom_model::topology::State;
use logboom_model::{Code, Error, Result};
use tonic::{Response, Status};

use crate::proto;

/// Carries any batch that the edge admits, even one that grew when it was encoded.
pub const MAX_MESSAGE_BYTES: usize = 2 * MAX_BODY_SIZE.0 as usize;

/// Files and answers travel in pieces of this size.
pub const CHUNK_BYTES: usize = 1 << 20;

/// The deadline of a call that moves little and waits for at most a few syncs.
pub const BRIEF: Duration = Duration::from_secs(5);

/// The deadline of a call that moves a segment, or of each piece of a longer transfer.
pub const BULK: Duration = Duration::from_secs(30);

/// What a service method returns.
pub type Reply<T> = std::result::Result<Response<T>, Status>;

/// What a streaming service method returns inside its [`Reply`].
pub type Replies<T> = BoxStream<'static, std::result::Result<T, Status>>;

const CODES: [(Code, tonic::Code); 10] = [
    (Code::Invalid, tonic::Code::InvalidArgument),
    (Code::Unauthenticated, tonic::Code::Unauthenticated),
    (Code::Forbidden, tonic::Code::PermissionDenied),
    (Code::NotFound, tonic::Code::NotFound),
    (Code::TooLarge, tonic::Code::OutOfRange),
    (Code::Busy, tonic::Code::ResourceExhausted),
    (Code::Unavailable, tonic::Code::Unavailable),
    (Code::Timeout, tonic::Code::DeadlineExceeded),
    (Code::Damaged, tonic::Code::DataLoss),
    // tonic reports a broken connection as `Internal` or `Unknown`, and those are a reason to try elsewhere.
    (Code::Internal, tonic::Code::Aborted),
];

/// A status has to fit in an HTTP/2 header.
const MAX_STATUS_CHARS: usize = 1000;

/// An error as a peer gets it.
pub fn to_status(error: Error) -> Status {
    let code = CODES.iter().find(|(ours, _)| *ours == error.code).map_or(tonic::Code::Unknown, |(_, theirs)| *theirs);
    Status::new(code, error.message.chars().take(MAX_STATUS_CHARS).collect::<String>())
}

/// An error that a peer, or the way to it, gave.
pub fn from_status(status: Status) -> Error {
    match CODES.iter().find(|(_, theirs)| *theirs == status.code()) {
        Some((Code::Busy, _)) => Error::busy(status.message()),
        known => Error::new(known.map_or(Code::Unavailable, |(ours, _)| *ours), status.message()),
    }
}

/// Runs the body of a service method.
pub async fn reply<T>(body: impl Future<Output = Result<T>>) -> Reply<T> {
    body.await.map(Response::new).map_err(to_status)
}

/// The messages of a streaming service method.
pub fn replies<T>(messages: impl Stream<Item = Result<T>> + Send + 'static) -> Replies<T> {
    messages.map(|message| message.map_err(to_status)).boxed()
}

impl From<State> for proto::State {
    fn from(state: State) -> Self {
        match state {
            State::Active => Self::Active,
            State::ReadOnly => Self::ReadOnly,
            State::Draining => Self::Draining,
        }
    }
}

impl From<proto::State> for State {
    fn from(state: proto::State) -> Self {
        match state {
            proto::State::Active => Self::Active,
            proto::State::ReadOnly => Self::ReadOnly,
            proto::State::Draining => Self::Draining,
        }
    }
}

impl proto::Pulse {
    /// The member's phase.
    pub fn phase(&self) -> proto::Phase {
        self.standing.as_ref().map_or(proto::Phase::Starting, proto::Standing::phase)
    }

    /// The member's roster.
    pub fn roster(&self) -> &[String] {
        self.standing.as_ref().map_or(&[], |standing| &standing.roster)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_code_crosses_a_call_and_a_broken_connection_is_unavailable() {
        for (code, _) in CODES {
            assert_eq!(from_status(to_status(Error::new(code, "why"))).code, code);
        }
        assert_eq!(from_status(Status::internal("h2 protocol error")).code, Code::Unavailable);
    }
}
