//! A client of Logboom's HTTP API.
//!
//! A [`Client`] knows one or more addresses of one cluster. A push keeps its key across retries, so it is stored once.
//! [`Rows`] come from an export or a live stream, and continue by cursor when a connection breaks, so none is lost or
//! repeated. A client that has never reached a node fails at once, because its address is probably wrong.

mod admin;
mod connection;
mod metric;
mod push;
mod rows;

pub use admin::Action;
pub use connection::{Address, Client};
pub use metric::{Answer, Sample};
pub use push::LineBatches;
pub use rows::{Event, Line, Read, Rows};
