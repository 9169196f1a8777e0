//! The error that crosses crates and nodes. Its [`Code`] alone decides the HTTP status, the gRPC code and whether a
//! retry can help.

use std::time::Duration;

use crate::codec::DecodeError;

/// The result of an operation that a client or a peer asked for.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of failure happened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Code {
    /// The request is wrong, or exceeds a limit that it will always exceed.
    Invalid,
    /// The caller has shown no valid token.
    Unauthenticated,
    /// The caller may not do this.
    Forbidden,
    /// What the request names does not exist.
    NotFound,
    /// The request's body is too large.
    TooLarge,
    /// A limit is reached for now.
    Busy,
    /// Too few nodes can serve the request.
    Unavailable,
    /// The request passed its deadline.
    Timeout,
    /// Stored or transferred bytes are damaged.
    Damaged,
    /// A disk or the program failed.
    Internal,
}

impl Code {
    /// The HTTP status that clients see.
    pub fn http_status(self) -> u16 {
        match self {
            Self::Invalid => 400,
            Self::Unauthenticated => 401,
            Self::Forbidden => 403,
            Self::NotFound => 404,
            Self::TooLarge => 413,
            Self::Busy => 429,
            Self::Unavailable => 503,
            Self::Timeout => 504,
            Self::Damaged | Self::Internal => 500,
        }
    }

    /// The code behind an HTTP status that is not a success.
    pub fn from_http_status(status: u16) -> Self {
        match status {
            401 => Self::Unauthenticated,
            403 => Self::Forbidden,
            404 => Self::NotFound,
            408 | 504 => Self::Timeout,
            413 => Self::TooLarge,
            429 => Self::Busy,
            502 | 503 => Self::Unavailable,
            0..=499 | 501 => Self::Invalid,
            _ => Self::Internal,
        }
    }

    /// Whether the same request may succeed later, or on another node.
    pub fn is_retryable(self) -> bool {
        !matches!(self, Self::Invalid | Self::Unauthenticated | Self::Forbidden | Self::NotFound | Self::TooLarge)
    }
}

/// A failure, with a message that names the thing, the cause and the remedy.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// The kind of failure.
    pub code: Code,
    /// Written for the person who made the request.
    pub message: String,
    /// How long to wait before a retry, when the failing side knows.
    pub retry_after: Option<Duration>,
}

impl Error {
    /// An error of any kind.
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), retry_after: None }
    }

    /// A [`Code::Invalid`] error.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Code::Invalid, message)
    }

    /// A [`Code::Unavailable`] error.
    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(Code::Unavailable, message)
    }

    /// A [`Code::Busy`] error that asks for a second's pause.
    pub fn busy(message: impl Into<String>) -> Self {
        Self { retry_after: Some(Duration::from_secs(1)), ..Self::new(Code::Busy, message) }
    }

    /// Puts what was being done before the message.
    #[must_use]
    pub fn context(self, doing: impl std::fmt::Display) -> Self {
        Self { message: format!("{doing}: {}", self.message), ..self }
    }
}

impl From<DecodeError> for Error {
    fn from(error: DecodeError) -> Self {
        let code = match error {
            DecodeError::Malformed(_) => Code::Damaged,
            DecodeError::Version { .. } => Code::Invalid,
        };
        Self::new(code, error.to_string())
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        let code = match error.kind() {
            std::io::ErrorKind::StorageFull => Code::Unavailable,
            // A file that is shorter than its index says.
            std::io::ErrorKind::UnexpectedEof => Code::Damaged,
            _ => Code::Internal,
        };
        Self::new(code, error.to_string())
    }
}
